"""The transform's kernels. A thread takes a row through a list of steps while it is in the cache.

Each step is a row of `program`. Threads may also share one step, as `part` of `parts`. Filters are
taken four taps at a time, so one build serves every wavelet.

A step's first number is its kind. The others are listed where it is read, and `transform.py` writes them.
Places count from the start of `work`, and (outer, n, m, inner, gap) are as in `route.Step`.
"""

import math

from numpy import ndarray as Array

from . import formulas
from .lanes import WIDTH, evens_and_odds, interleaved, load, spread, sqrt, store
from .running import Flag, ahead, helper, inlined, kernel, row_of

PIECE = 512
"""Outputs that are worked on at a time."""
SLOT = PIECE + 160
"""The length of a row of scratch: a piece, and the reach of the longest filter."""
SURVEY, EXTEND, FILTER, CUT, FOLD, CROP = range(6)
"""The kinds of step: find the row's extremes; take off its offset and add margins; split or merge along one
axis; apply the rule to a band; add back what fell beyond the ends; and write the result."""
SYMMETRIC, REFLECT, PERIODIC, PERIODIZATION, CONSTANT, ZERO, PERIODIZED_ZERO = range(7)
"""The modes; and that of the adjoint of a periodized synthesis."""


@inlined
def _extended(p: int, n: int, mode: int) -> int:
    """The sample that stands at the place p, or -1 for a zero."""
    if 0 <= p < n:
        return p
    if mode == SYMMETRIC:
        p = -1 - p if p < 0 else 2 * n - 1 - p
    elif mode == REFLECT:
        p = -p if p < 0 else 2 * n - 2 - p
    elif mode == PERIODIC:
        p %= n
    elif mode == PERIODIZATION:  # an odd length first repeats its last sample
        p %= n + n % 2
    elif mode == PERIODIZED_ZERO:
        p %= n + n % 2
        return p if p < n else -1
    return -1 if mode == ZERO else 0 if p < 0 else min(p, n - 1)


@helper
def _copy(out: Array, values: Array, count: int) -> None:
    for k in range(0, count, WIDTH):
        store(out, k, count - k, load(values, k, count - k))


@helper
def _clear(out: Array, count: int) -> None:
    for k in range(0, count, WIDTH):
        store(out, k, count - k, spread(0, out))


@inlined
def _mix_vector(
    one: Array, two: Array | None, runs: tuple[Array, ...], w: Array, k: int, count: int, first: bool
) -> None:
    a, b = load(runs[0], k, count), load(runs[1], k, count)
    c, d = load(runs[2], k, count), load(runs[3], k, count)
    before = spread(0, one) if first else load(one, k, count)
    store(one, k, count, before + w[0] * a + w[1] * b + w[2] * c + w[3] * d)
    if two is not None:
        before = spread(0, two) if first else load(two, k, count)
        store(two, k, count, before + w[4] * a + w[5] * b + w[6] * c + w[7] * d)


@helper
def _mix(one: Array, two: Array | None, runs: tuple[Array, ...], w: Array, count: int, first: bool) -> None:
    """Add weighted sums of four runs to one or two outputs, with the weights w[:4] and w[4:]."""
    whole = count - count % WIDTH  # their loop then has no branches
    for k in range(0, whole, WIDTH):
        _mix_vector(one, two, runs, w, k, WIDTH, first)
    _mix_vector(one, two, runs, w, whole, count - whole, first)


@helper
def _around(line: Array, start: int, count: int, n: int, spare: Array) -> Array:
    """`count` values of a circular line. They are copied only where they wrap around."""
    start = start + n if start < 0 else start - n if start >= n else start
    if 0 <= start <= n - count:
        return ahead(line, start)
    done = 0
    start = start % n
    while done < count:
        run = min(count - done, n - start)
        _copy(ahead(spare, done), ahead(line, start), run)
        done = done + run
        start = 0
    return spare


@helper
def _four_around(line: Array, start: int, hop: int, count: int, n: int, scratch: Array) -> tuple[Array, ...]:
    return (
        _around(line, start, count, n, row_of(scratch, 0)),
        _around(line, start + hop, count, n, row_of(scratch, 1)),
        _around(line, start + 2 * hop, count, n, row_of(scratch, 2)),
        _around(line, start + 3 * hop, count, n, row_of(scratch, 3)),
    )


@helper
def _across(line: Array, p: int, n: int, inner: int, mode: int, zeros: Array) -> Array:
    source = _extended(p, n, mode)
    return zeros if source < 0 else ahead(line, source * inner)


@inlined
def _units(outer: int, length: int, part: int, parts: int) -> tuple[int, int, int]:
    """The pieces in a line, and this part's range among those of all lines."""
    pieces = (length + PIECE - 1) // PIECE
    return pieces, outer * pieces * part // parts, outer * pieces * (part + 1) // parts


@helper
def _split_piece(
    low: Array, high: Array, line: Array, start: int, count: int, n: int, mode: int, w: Array, scratch: Array
) -> None:
    """Along the last axis. Even and odd samples are first copied apart, so that the sums vectorise."""
    even = row_of(scratch, 0)
    odd = row_of(scratch, 1)
    total = count + 2 * len(w) - 1
    lead = min(total, (1 - start) // 2) if start < 0 else 0
    stop = min(total, (n - start) // 2)
    inside = ahead(line, start + 2 * lead)
    for k in range(0, stop - lead, WIDTH):
        left = 2 * (stop - lead - k)
        evens, odds = evens_and_odds(load(inside, 2 * k, left), load(inside, 2 * k + WIDTH, left - WIDTH))
        store(even, lead + k, WIDTH, evens)
        store(odd, lead + k, WIDTH, odds)
    for edge in range(lead + total - stop):
        k = edge if edge < lead else stop + edge - lead
        i = _extended(start + 2 * k, n, mode)
        j = _extended(start + 2 * k + 1, n, mode)
        even[k], odd[k] = 0 if i < 0 else line[i], 0 if j < 0 else line[j]
    for k in range(0, count, WIDTH):
        lows = highs = spread(0, line)
        for g in range(len(w)):
            for tap in range(4):
                samples = load(odd if tap % 2 else even, k + 2 * g + tap // 2, WIDTH)
                lows += samples * row_of(w, g)[tap]
                highs += samples * row_of(w, g)[4 + tap]
        store(low, k, count - k, lows)
        store(high, k, count - k, highs)


@helper
def _split(
    source: Array, work: Array, details: Array, step: Array, mode: int, length: int, w: Array, scratch: Array,
    part: int, parts: int, stationary: Flag, planes: Flag, lines: Flag,
) -> None:  # fmt: skip
    """(outer, n, inner) to two halves of (outer, m, inner). The first `kept` outputs go to the workspace."""
    target, kept, at = step[2], step[3], step[4]
    outer, n, m, inner, gap = step[5], step[6], step[7], step[8], step[9]
    before = length // 2 - 1 if gap or mode in (PERIODIZATION, PERIODIZED_ZERO) else length - 2
    span, spans = (m * inner, outer) if gap or inner == 1 else (inner, outer * m)
    pieces, begin, end = _units(spans, span, part, parts)
    for unit in range(begin, end):
        index = unit // pieces
        start = unit % pieces * PIECE
        count = min(PIECE, span - start)
        first = index * span + start
        second = first + spans * span
        low = ahead(work, target + first) if first < kept else ahead(details, at + first - kept)
        high = ahead(work, target + second) if second < kept else ahead(details, at + second - kept)
        if stationary is not None:
            line = ahead(source, index * span)
            hop = gap * inner
            trim = step[10]
            high = row_of(scratch, 5) if trim else high
            for g in range(len(w)):
                runs = _four_around(line, start + (4 * g - before) * hop, hop, count, span, scratch)
                _mix(low, high, runs, row_of(w, g), count, g == 0)
            if trim:  # of one long line's details, only the middle is stored
                skipped = trim - start if start < trim else 0
                stored = min(count, span - trim - start) - skipped
                _copy(ahead(details, at + start + skipped - trim), ahead(high, skipped), stored)
        if lines is not None:  # noqa: SIM102
            if inner == 1:
                _split_piece(
                    low, high, ahead(source, index * n), 2 * start - before, count, n, mode, w, scratch
                )
        if planes is not None:
            if inner == 1:  # that is a step along the lines
                continue
            line = ahead(source, index // m * n * inner + start)
            zeros = row_of(scratch, 6)
            for g in range(len(w)):
                p = 2 * (index % m) - before + 4 * g
                a = _across(line, p, n, inner, mode, zeros)
                b = _across(line, p + 1, n, inner, mode, zeros)
                c = _across(line, p + 2, n, inner, mode, zeros)
                d = _across(line, p + 3, n, inner, mode, zeros)
                _mix(low, high, (a, b, c, d), row_of(w, g), count, g == 0)


@helper
def _survey(signed: Array, unsigned: Array, count: int, found: Array) -> None:
    """The bits of the sample nearest to 0 if all have one sign, and of the largest ones of either sign."""
    least = signed[0]
    most = signed[0]
    widest = unsigned[0]
    for k in range(count):
        least = signed[k] if signed[k] < least else least
        most = signed[k] if signed[k] > most else most
        widest = unsigned[k] if unsigned[k] > widest else widest
    found[0] = least if least >= 0 or most < 0 else 0
    found[1] = most
    found[2] = widest


@helper
def _extend(
    out: Array, x: Array, box: Array, mode: int, offset: float, limit: float, part: int, parts: int,
    stationary: Flag
) -> None:  # fmt: skip
    """`x` less its offset, clipped, with its margins. `box` has three lengths, and then three margins."""
    rows, columns = box[1] + 2 * box[4], box[2] + 2 * box[5]
    pieces, begin, end = _units((box[0] + 2 * box[3]) * rows, columns, part, parts)
    for unit in range(begin, end):
        line = unit // pieces
        start = unit % pieces * PIECE
        piece = ahead(out, line * columns + start)
        count = min(PIECE, columns - start)
        source = ahead(x, line * columns + start)
        if stationary is not None:
            i = _extended(line // rows - box[3], box[0], mode)
            j = _extended(line % rows - box[4], box[1], mode)
            x_line = ahead(x, (i * box[1] + j) * box[2])
            start = start - box[5]
            is_zero = i < 0 or j < 0
            source = ahead(x_line, start)
            if is_zero or start < 0 or start + count > box[2]:
                source = piece
                for k in range(count):
                    p = _extended(start + k, box[2], mode)
                    piece[k] = 0 if is_zero or p < 0 else x_line[p]
        for k in range(0, count, WIDTH):
            store(piece, k, count - k, formulas.clipped(load(source, k, count - k) - offset, limit))


@kernel
def analyse(
    details: Array, x: Array, signed: Array, unsigned: Array, found: Array, found_bits: Array, work: Array,
    scratch: Array, program: Array, box: Array, mode: int, length: int, weights: Array, limits: Array,
    part: int, parts: int, stationary: Flag, planes: Flag, lines: Flag,
) -> None:  # fmt: skip
    """`limits` holds the clipping limit, 1 if the offset is to be taken off, and NaN."""
    for row in range(len(x)):
        for number in range(len(program)):
            step = row_of(program, number)
            x_row = row_of(x, row)
            ready = ahead(work, 0)
            high, low = abs(found[1]), abs(found[2])
            offset = found[0] * limits[1] if high < math.inf and low < math.inf else limits[2]
            # The input is used as it stands where extending it would change nothing.
            is_ready = offset == 0 and high < limits[0] and low < limits[0] and box[5] == 0
            if step[0] == SURVEY and part == 0:
                _survey(row_of(signed, row), row_of(unsigned, row), x.shape[1], ahead(found_bits, 0))
            if step[0] == EXTEND and not is_ready:
                _extend(ready, x_row, ahead(box, 0), mode, offset, limits[0], part, parts, stationary)
            if step[0] == FILTER:
                source = ahead(ready, step[1]) if step[1] >= 0 else x_row if is_ready else ready
                _split(
                    source, ready, row_of(details, row), step, mode, length, weights, scratch, part, parts,
                    stationary, planes, lines,
                )  # fmt: skip


@helper
def _cut(
    out: Array, d: Array, variances: Array, has_variances: bool, count: int, lam: float, a: float
) -> None:
    for k in range(0, count, WIDTH):
        lams = lam * sqrt(load(variances, k, count - k)) if has_variances else spread(lam, d)
        store(out, k, count - k, formulas.cut(load(d, k, count - k), lams, spread(a, d)))


@helper
def _merge_piece(out: Array, size: int, low: Array, high: Array, w: Array) -> None:
    """Along the last axis, for `size` samples. The halves point to the coefficients of the first taps."""
    for k in range(0, (size + 1) // 2, WIDTH):
        evens = odds = spread(0, out)
        for g in range(len(w)):
            for tap in range(4):
                coefficients = load(low if tap < 2 else high, k - 2 * g - tap % 2, WIDTH)
                evens += coefficients * row_of(w, g)[tap]
                odds += coefficients * row_of(w, g)[4 + tap]
        first, second = interleaved(evens, odds)
        store(out, 2 * k, size - 2 * k, first)
        store(out, 2 * k + WIDTH, size - 2 * k - WIDTH, second)


@helper
def _merge(
    work: Array, step: Array, mode: int, length: int, w: Array, scratch: Array, part: int, parts: int,
    stationary: Flag, planes: Flag, lines: Flag,
) -> None:  # fmt: skip
    """Two halves of (outer, m, inner) to (outer, n, inner), all in the workspace.

    A stationary step takes one half: the low-pass one, or if `half` is 1 the other, which it adds.
    """
    lows, target, highs, half = step[1], step[2], step[3], step[4]
    outer, n, m, inner, gap = step[5], step[6], step[7], step[8], step[9]
    shift = length // 2 - 1 if gap or mode == PERIODIZATION else length - 2
    # An index stands for the samples 2·index - odd and the next, which the same coefficients give.
    odd = shift % 2
    pairs = (n + shift % 2 + 1) // 2
    span, spans = (m * inner, outer) if gap else (pairs, outer) if inner == 1 else (inner, outer * pairs)
    pieces, begin, end = _units(spans, span, part, parts)
    for unit in range(begin, end):
        index = unit // pieces
        start = unit % pieces * PIECE
        count = min(PIECE, span - start)
        o = index if gap or inner == 1 else index // pairs
        low = ahead(work, lows + o * m * inner)
        high = ahead(work, highs + o * m * inner)
        out = ahead(work, target + o * n * inner)
        if stationary is not None:
            hop = gap * inner
            for g in range(len(w) // 2):
                runs = _four_around(low, start + (shift - 4 * g) * hop, -hop, count, span, scratch)
                taps = row_of(w, half * (len(w) // 2) + g)
                _mix(ahead(out, start), None, runs, taps, count, g + half == 0)
        if lines is not None:  # noqa: SIM102
            if inner == 1:
                reach = 2 * len(w) - 1
                low = _around(low, start + shift // 2 - reach, count + reach, m, row_of(scratch, 0))
                high = _around(high, start + shift // 2 - reach, count + reach, m, row_of(scratch, 1))
                at = 2 * start - odd
                size = min(2 * count, n - at)
                # There is no sample -1, so that piece goes through rows 4 and 5 of the scratch.
                into = ahead(out, at) if at >= 0 else row_of(scratch, 4)
                _merge_piece(into, size, ahead(low, reach), ahead(high, reach), w)
                if at < 0:
                    _copy(out, ahead(into, 1), size - 1)
        if planes is not None:
            if inner == 1:
                continue
            at = 2 * (index % pairs) - odd
            one = ahead(out, at * inner + start) if at >= 0 else row_of(scratch, 4)
            two = ahead(out, (at + 1) * inner + start) if at + 1 < n else row_of(scratch, 5)
            for g in range(len(w)):
                p = (index % pairs + shift // 2 - 2 * g) * inner + start
                a = _around(low, p, count, m * inner, row_of(scratch, 0))
                b = _around(low, p - inner, count, m * inner, row_of(scratch, 1))
                c = _around(high, p, count, m * inner, row_of(scratch, 2))
                d = _around(high, p - inner, count, m * inner, row_of(scratch, 3))
                _mix(one, two, (a, b, c, d), row_of(w, g), count, g == 0)


@helper
def _fold(work: Array, step: Array, mode: int, length: int, w: Array) -> None:
    """After a decimated `_merge`: add what falls beyond the ends to the samples that stood there."""
    lows, target, highs = step[1], step[2], step[3]
    outer, n, m, inner = step[5], step[6], step[7], step[8]
    before = length // 2 - 1 if mode == PERIODIZATION else length - 2
    for k in range(m):
        start = 2 * k - before
        for tap in range(length if start < 0 or start + length > n else 0):
            p = start + tap
            source = _extended(p, n, mode)
            # `_merge` has wrapped a circle around, all but the sample that an odd length repeats.
            is_left_over = p % (2 * m) == n if mode == PERIODIZATION else p < 0 or p >= n
            column = 4 * (tap % 2) + tap % 4 // 2
            of_low, of_high = w[tap // 4, column], w[tap // 4, column + 2]
            for o in range(outer if is_left_over and source >= 0 else 0):
                low = ahead(work, lows + (o * m + k) * inner)
                high = ahead(work, highs + (o * m + k) * inner)
                out = ahead(work, target + (o * n + source) * inner)
                for i in range(inner):
                    out[i] += of_low * low[i] + of_high * high[i]


@helper
def _finish(
    out: Array, x: Array, has_x: bool, removed: Array, box: Array, limit: float, part: int, parts: int
) -> None:
    """What is removed without its margins; or `x` less that."""
    pieces, begin, end = _units(box[0] * box[1], box[2], part, parts)
    for unit in range(begin, end):
        line = unit // pieces
        start = unit % pieces * PIECE
        padded = (line // box[1] + box[3]) * (box[1] + 2 * box[4]) + line % box[1] + box[4]
        piece = ahead(out, line * box[2] + start)
        removed_piece = ahead(removed, padded * (box[2] + 2 * box[5]) + box[5] + start)
        count = min(PIECE, box[2] - start)
        for k in range(0, count, WIDTH):
            values = load(removed_piece, k, count - k)
            if has_x:
                values = formulas.clipped(load(x, line * box[2] + start + k, count - k) - values, limit)
            store(piece, k, count - k, values)


@kernel
def remove(
    out: Array, x: Array, details: Array, relative_variance: Array, lam: Array, a: Array, work: Array,
    scratch: Array, program: Array, box: Array, mode: int, length: int, weights: Array, limit: Array,
    part: int, parts: int, stationary: Flag, planes: Flag, lines: Flag, folds: Flag,
) -> None:  # fmt: skip
    """The inverse transform of what the rule cuts, taken off `x`. An input that is absent has no columns."""
    space = ahead(work, 0)
    for row in range(len(out)):
        for number in range(len(program)):
            step = row_of(program, number)
            if step[0] == CUT:  # a band, or zeros if there is none, into the middle of `whole` values
                at, target, size, whole, band = step[1], step[2], step[3], step[4], step[5]
                begin = size * part // parts
                end = size * (part + 1) // parts
                trim = (whole - size) // 2
                if part == 0:
                    _clear(ahead(work, target), trim)
                    _clear(ahead(work, target + trim + size), whole - size - trim)
                first = row * details.shape[1] + at + begin
                into = ahead(work, target + trim + begin)
                if lam.size:
                    _cut(
                        into, ahead(details, first), ahead(relative_variance, first),
                        relative_variance.size > 0, end - begin, lam[row, band], a[row, band],
                    )  # fmt: skip
                else:
                    _copy(into, ahead(details, first), end - begin)
            elif step[0] == FILTER:
                _merge(space, step, mode, length, weights, scratch, part, parts, stationary, planes, lines)
            elif step[0] == FOLD:
                if folds is not None:  # noqa: SIM102
                    if part == 0:
                        _fold(space, step, mode, length, weights)
            else:
                removed, source = ahead(work, step[1]), row_of(x, row)
                _finish(row_of(out, row), source, x.size > 0, removed, ahead(box, 0), limit[0], part, parts)
