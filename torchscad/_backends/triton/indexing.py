"""Places along the middle axis of (outer, n, inner), and beyond its ends.

Only a row's start is 64-bit: offsets within it stay 32-bit.
"""

import triton
import triton.language as tl

from .launching import Block, Int, Ptr


@triton.jit
def extended(p: Block, n: Int, MODE: tl.constexpr) -> Block:
    """The sample that stands at the place p. For the modes that pad with zeros, it may lie outside."""
    if MODE == "symmetric":
        p = tl.minimum(tl.maximum(p, -1 - p), 2 * n - 1 - p)
    elif MODE == "reflect":
        p = tl.minimum(tl.abs(p), 2 * n - 2 - p)
    elif MODE == "constant":
        p = tl.minimum(tl.maximum(p, 0), n - 1)
    elif MODE == "periodic":
        p = wrapped(p, n)
    elif MODE == "periodization":  # an odd length first repeats its last sample
        p = tl.minimum(wrapped(p, n + n % 2), n - 1)
    elif MODE == "periodized zero":
        p = wrapped(p, n + n % 2)
    return p


@triton.jit
def wrapped(p: Block, n: Int) -> Block:
    """p modulo n, for p from -n to 2n."""
    return folded(folded(p, n), -n)


@triton.jit
def folded(p: Block, shift: Int) -> Block:
    """The lesser of p and p + shift that is not negative. Without its sign, a negative number is huge."""
    unshifted = p.to(tl.uint32, bitcast=True)
    shifted = (p + shift).to(tl.uint32, bitcast=True)
    return tl.minimum(unshifted, shifted).to(tl.int32, bitcast=True)


@triton.jit
def unravel(index: Block, n: Int, inner: Int, AXIS: tl.constexpr) -> tuple[Block, Block, Block]:
    """Divisions are slow, so `AXIS` says which are needed: it is "only", "first", "middle" or "last"."""
    line = index
    if AXIS == "first" or AXIS == "middle":
        line = index // inner
    outside = 0 * index
    if AXIS == "middle" or AXIS == "last":
        outside = line // n
    return outside, line - outside * n, index - line * inner


@triton.jit
def groups(n: Int, gap: Int, SIZE: tl.constexpr) -> Int:
    """A thread makes a group of `SIZE` outputs that lie `gap` apart, since they share most of their loads."""
    span = SIZE * gap  # a power of 2
    return ((n + span - 1) & -span) // SIZE


@triton.jit
def group_start(group: Block, gap: Int, SIZE: tl.constexpr) -> Block:
    return SIZE * group - (SIZE - 1) * (group & (gap - 1))


@triton.jit
def low_block(smooth: Ptr, details: Ptr, block: Int, size: Int) -> Ptr:
    """A level's last step has several blocks. The first one's low-pass half is the approximation.

    The other low-pass halves are its first details, and the high-pass halves follow them.
    """
    return tl.where(block == 0, smooth, details + (block - 1) * size)


@triton.jit
def tile(across: Int) -> tuple[Int, Int]:
    """This program's row, and its number among those of that row."""
    return (tl.program_id(0) // across).to(tl.int64), tl.program_id(0) % across


@triton.jit
def level_entry(table: Ptr, level: Int) -> tuple[Int, Int, Int, Int, Int]:
    """n, m, the gap, and where the approximation and the details lie."""
    entry = table + 5 * level
    return tl.load(entry), tl.load(entry + 1), tl.load(entry + 2), tl.load(entry + 3), tl.load(entry + 4)
