import multiprocessing

import numpy as np
import pytest

from hpcbpx.numerics import sum_kernels
from hpcbpx.numerics.floats import Floats
from hpcbpx.numerics.sums import Sums, slots_in
from tests.numerics.oracle import exact, integers, reduced

CASES = [
    *((Floats(np.dtype(name)), name) for name in ("f4", "f8", "c8", "c16")),
    (exact(None), "i8"),
    (exact(2), "u8"),
    (exact(2), "u1"),
    (exact(251), "u1"),
    (exact(2**31 - 1), "u4"),
]
REAL = Floats(np.dtype(float))


def random_array(rng, arithmetic, shape, dtype):
    if not arithmetic.exact:
        values = rng.normal(size=(*shape, 2)) @ [1, 1j if dtype.kind == "c" else 0]
        return values.astype(dtype)
    if arithmetic.modulus == 2 or arithmetic.modulus is None:
        return integers(rng, shape, dtype)
    return (integers(rng, shape, "i8", 31) % arithmetic.modulus).astype(dtype)


def reference(arithmetic, array, rectangles, steps):
    array = array.copy()
    blocks = [array[top:bottom, left:right] for top, bottom, left, right in rectangles]
    for target, terms in steps:
        total = np.zeros(blocks[target].shape, object)
        for source, weight in terms:
            both = tuple(map(slice, np.minimum(total.shape, blocks[source].shape)))
            values = blocks[source][both].astype(object)
            if arithmetic.modulus == 2:
                total[both] ^= values * (weight % 2)
            else:
                total[both] += values * weight
        blocks[target][...] = (
            total if arithmetic.modulus == 2 or not arithmetic.exact else reduced(total, arithmetic.modulus)
        )
    return array


@pytest.mark.parametrize(("arithmetic", "dtype"), CASES, ids=str)
@pytest.mark.parametrize("threads", [1, 3])
def test_random_steps_on_ragged_slots(arithmetic, dtype, threads, monkeypatch):
    monkeypatch.setattr(sum_kernels, "_BYTES_PER_THREAD", 1)
    rng, dtype = np.random.default_rng(threads), np.dtype(dtype)
    for height, width in [(1, 1), (1, 700), (2, 90), (70, 9), (30, 8), (5, 300), (3, 33)] * 2:
        array = random_array(rng, arithmetic, (2 * height, 4 * width), dtype)
        corners = [(top, left) for top in (0, height) for left in range(0, 4 * width, width)]
        sizes = np.where(rng.random((8, 2)) < 0.6, (height, width), rng.integers(0, (height, width), (8, 2)))
        rectangles = [
            (top, top + h, left, left + w) for (top, left), (h, w) in zip(corners, sizes, strict=True)
        ]
        weights = [1, -1, 0, 2, 2**31 - 1, 1 - 2**31, 123456789] if arithmetic.exact else [1, -1, 0.3, -0.7]
        steps = [
            (rng.integers(8), [(rng.integers(8), rng.choice(weights).item()) for _ in range(rng.integers(6))])
            for _ in range(6)
        ]
        expected = reference(arithmetic, array, rectangles, steps)
        arithmetic.run_sums(Sums.of(steps), slots_in(array, rectangles), dtype, threads)
        if arithmetic.exact:
            np.testing.assert_array_equal(array, expected)
        else:
            np.testing.assert_allclose(array, expected, rtol=0, atol=100 * np.finfo(dtype).eps)


def test_steps_that_span_several_bands():
    array = np.random.default_rng(0).integers(-9, 9, (3 * 70, 300))
    rectangles = [(0, 70, 0, 300), (70, 131, 0, 299), (140, 210, 0, 300)]
    steps = [(1, [(0, 2), (1, 1)]), (2, [(1, -1), (2, 3)]), (0, [(2, 1)])]
    expected = reference(exact(None), array, rectangles, steps)
    exact(None).run_sums(Sums.of(steps), slots_in(array, rectangles), array.dtype)
    np.testing.assert_array_equal(array, expected)


def test_no_steps_change_nothing():
    array = np.ones((2, 2))
    REAL.run_sums(Sums.of([]), slots_in(array, [0, 2, 0, 2]), array.dtype)
    assert (array == 1).all()


def test_nan_beside_a_slot_or_in_a_target_does_not_leak():
    array = np.full((3, 12), np.nan)
    array[:2, :3] = 2
    slots = slots_in(array, [(0, 2, 0, 3), (0, 3, 4, 9), (0, 3, 9, 11)])
    REAL.run_sums(Sums.of([(1, [(0, 0.5)]), (2, [])]), slots, array.dtype)
    np.testing.assert_array_equal(array[:, 4:11], np.pad(np.ones((2, 3)), ((0, 1), (0, 4))))
    assert np.isnan(array[:, [3, 11]]).all()


def test_single_precision_is_rounded_only_once():
    array = np.array([[1e8], [1], [1e8], [0]], np.float32)
    slots = slots_in(array, [(row, row + 1, 0, 1) for row in range(4)])
    Floats(array.dtype).run_sums(Sums.of([(3, [(0, 1), (1, 1), (2, -1)])]), slots, array.dtype)
    assert array[3] == 1


def double_on_two_threads():
    array = np.ones((1024, 1024))
    REAL.run_sums(Sums.of([(0, [(0, 2)])]), slots_in(array, [0, 1024, 0, 1024]), array.dtype, threads=2)
    assert (array == 2).all()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_work_after_a_fork():
    double_on_two_threads()
    child = multiprocessing.get_context("fork").Process(target=double_on_two_threads, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
