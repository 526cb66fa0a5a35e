import numpy as np
import pytest

from hpcbpx.numerics.floats import Floats
from tests.numerics.oracle import layouts, product

pytestmark = pytest.mark.filterwarnings("error")
each_type = pytest.mark.parametrize("floats", [Floats(np.dtype(name)) for name in "fdFD"], ids=str)


def normal(rng, shape, floats):
    return (rng.normal(size=(*shape, 2)) @ [1, 1j if floats.dtype.kind == "c" else 0]).astype(floats.dtype)


@each_type
@pytest.mark.parametrize(
    "shape",
    [
        (0, 3, 2),
        (300, 0, 2),
        (300, 2, 0),
        (7, 5, 3),
        (256, 600, 2),
        (300, 1, 1),
        (777, 3, 600),
        (777, 600, 1),
        (600, 40, 40),
        (300, 100, 100),
        (257, 16, 4200),
    ],
)
def test_products_and_probes_of_column_ranges(floats, shape):
    rng = np.random.default_rng(shape)
    a, b = (normal(rng, (shape[0], width + 2), floats)[:, 1:-1] for width in shape[1:])
    c = product(floats, a, b)
    bound = floats.tolerance * np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))
    assert (abs(c - a.T.astype(complex) @ b) <= bound).all()

    probes = floats.draw_probes(rng, shape[2])
    expected = product(floats, a, floats.probe_operand(b, probes))
    for symbol in (c, np.asfortranarray(c)):
        assert (abs(floats.probe_symbol(symbol, probes) - expected) <= bound @ abs(probes)).all()


@pytest.mark.parametrize("dtype", ["f", "d", "F"])
@pytest.mark.parametrize(
    "shape",
    [(10**4, 1, 1), (10**4, 300, 1), (10**4, 2, 300), (10**4, 9, 9), (10**4, 20, 20), (2 * 10**6, 3, 1)],
)
def test_constant_columns_keep_the_error_bound(dtype, shape):
    floats = Floats(np.dtype(dtype))
    depth, rows, columns = shape
    for value in (0.1, 0.7):
        a, b = np.full((depth, rows), value, dtype), np.ones((depth, columns), dtype)
        true = depth * complex(a[0, 0])
        for c in (product(floats, a, b), floats.probe_operand(a.T.copy(), b), floats.probe_symbol(a.T, b)):
            assert abs(c.astype(complex) - true).max() <= floats.tolerance * abs(true)


@each_type
@pytest.mark.parametrize("columns", [1, 2, 5, 100])
def test_nan_and_overflow_mark_their_own_entries_quietly(floats, columns):
    a, b = np.ones((600, 50), floats.dtype), np.ones((600, columns), floats.dtype)
    a[3, 1], a[599, 2], a[300, 3], a[:, 4] = np.nan, np.inf, np.inf, np.finfo(floats.dtype).max / 300
    b[300] = 0
    c = product(floats, a, b)
    assert not np.isfinite(c[1:5]).any()
    assert (np.delete(c, [1, 2, 3, 4], axis=0) == 599).all()
    floats.add(c, -c)
    assert np.isnan(c[1:5]).all()
    assert (c[5:] == 0).all()


@each_type
@pytest.mark.parametrize("dtype", ["?", "i2", "f2", "f4"])
def test_convert_takes_any_layout(floats, dtype):
    block = np.arange(12).reshape(3, 4).astype(dtype)
    for view in layouts(block):
        operand = floats.convert(view)
        assert (operand.dtype, operand.strides[1]) == (floats.dtype, operand.itemsize)
        assert operand.flags.aligned
        np.testing.assert_array_equal(operand, block)
        columns = operand[:, 1:3]
        assert floats.convert(columns) is columns


def test_convert_copies_rows_that_share_memory():
    assert Floats(np.dtype(float)).convert(np.broadcast_to(np.ones(4), (3, 4))).flags.c_contiguous


@each_type
def test_probes_are_real_and_never_small(floats):
    probes = floats.draw_probes(np.random.default_rng(0), 1000)
    assert (probes.shape, probes.dtype.kind) == ((1000, 2), "f")
    assert 0.5 <= abs(probes).min() < abs(probes).max() <= 1
    assert abs(np.sign(probes).mean()) < 0.1
