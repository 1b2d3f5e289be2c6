"""The kernels' building blocks against Python and NumPy."""

import math
from itertools import product

import numpy as np
import pytest

from enkbs.kernels.centring import centre_all
from enkbs.kernels.jit import kernel
from enkbs.kernels.rows import member_mask, pad
from enkbs.kernels.simd import load_four, padded, store_four
from enkbs.noise.splitmix import branch, draw


def test_min_and_max_are_pythons_for_numbers_and_for_packs():
    @kernel
    def extremes(a, b, count, out):
        out[0], out[1] = min(a[0], b), max(a[0], b)
        out[2], out[3] = min(count, -3), max(count, b)
        store_four(out, 4, min(load_four(a, 0), b))
        store_four(out, 8, max(b, load_four(a, 0)))

    values = [-math.inf, 0.5, 2.0, math.nan]
    out = np.empty(12)
    for turn, b in product(range(4), values):
        a = np.roll(values, turn)
        extremes(a, b, 1, out)
        numbers = [min(a[0], b), max(a[0], b), -3, max(1, b)]
        np.testing.assert_array_equal(
            out, numbers + [min(x, b) for x in a] + [max(b, x) for x in a]
        )


@pytest.mark.parametrize(("count", "members"), [(1, 2), (4, 8), (7, 13)])
def test_centring_in_fours_in_place(count, members):
    @kernel
    def centre(rows, count, mask, members, means, variances):
        centre_all(rows, rows, count, mask, members, means, variances)

    values = np.random.default_rng(0).standard_normal((padded(count), members))
    values[0] = 1e9 / 3
    rows = pad(values)
    means, variances = np.empty((2, padded(count)))
    centre(rows, count, member_mask(members), members, means, variances)
    np.testing.assert_allclose(means[:count], values[:count].mean(axis=1))
    np.testing.assert_allclose(variances[1:count], values[1:count].var(axis=1, ddof=1))
    np.testing.assert_allclose(rows[1:count, :members], values[1:count] - means[1:count, None])
    assert variances[0] == 0
    assert not rows[:count, members:].any()


def test_normals_do_not_depend_on_how_many_are_drawn_at_once():
    @kernel
    def fill(rows, count):
        state = branch(np.uint64(1), 0)
        for i in range(len(rows)):
            state = draw(rows, i, count, state)

    def drawn(count):
        rows = np.empty((60_000 // count, padded(count)))
        fill(rows, count)
        return rows[:, :count].ravel()

    for count in (3, 10, 100):
        np.testing.assert_array_equal(drawn(count), drawn(1))
