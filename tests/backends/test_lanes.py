"""The vectors of the Numba kernels against NumPy, at every length of the last one."""

import numpy as np
import pytest

numba = pytest.importorskip("numba")

from torchscad._backends.numba import lanes  # noqa: E402
from torchscad._backends.numba.lanes import WIDTH  # noqa: E402
from torchscad._backends.numba.running import ahead  # noqa: E402

UNTOUCHED = 99
DTYPES = [np.float32, np.float64]


@numba.njit
def roots_of_positive(out, values, count):
    some = lanes.load(ahead(values, 0), 1, count)
    lanes.store(ahead(out, 0), 1, count, lanes.where(some > 0, 2 * lanes.sqrt(lanes.magnitude(some)), -1))
    return lanes.total(some), lanes.how_many(some < 1, count)


@numba.njit
def reordered(out, values):
    first, second = lanes.load(ahead(values, 0), 0, WIDTH), lanes.load(ahead(values, 0), WIDTH, WIDTH)
    for k, each in enumerate(lanes.evens_and_odds(first, second) + lanes.interleaved(first, second)):
        lanes.store(ahead(out, 0), k * WIDTH, WIDTH, each)


@pytest.mark.parametrize("dtype", DTYPES)
def test_only_the_wanted_lanes_are_read_counted_and_written(dtype):
    values = np.random.default_rng(0).normal(size=3 * WIDTH).astype(dtype)
    for count in range(-2, WIDTH + 3):
        wanted = values[1 : 1 + np.clip(count, 0, WIDTH)]
        out = np.full_like(values, UNTOUCHED)
        expected = out.copy()
        expected[1 : 1 + len(wanted)] = np.where(wanted > 0, 2 * np.sqrt(abs(wanted)), -1)
        total, below_one = roots_of_positive(out, values, count)
        np.testing.assert_array_equal(out, expected)
        assert total == pytest.approx(wanted.sum(), abs=1e-5)
        assert below_one == (wanted < 1).sum()


@pytest.mark.parametrize("dtype", DTYPES)
def test_reordering(dtype):
    values, out = np.arange(2 * WIDTH, dtype=dtype), np.empty(4 * WIDTH, dtype)
    reordered(out, values)
    np.testing.assert_array_equal(out, [*values[::2], *values[1::2], *values.reshape(2, -1).T.ravel()])
