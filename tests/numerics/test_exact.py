import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx.numerics.limbs import choose_split
from tests.numerics.oracle import (
    INTEGER_TYPES,
    MODULI,
    each_modulus,
    exact,
    integers,
    layouts,
    product,
    reduced,
    true_product,
)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.sampled_from([None] * 4 + MODULI),
    st.tuples(st.integers(0, 140), st.integers(0, 9), st.integers(0, 37)),
    st.tuples(*[st.tuples(st.sampled_from(INTEGER_TYPES), st.integers(0, 64))] * 2),
)
def test_products_equal_those_of_python_integers(modulus, shape, kinds):
    rng, arithmetic = np.random.default_rng(shape), exact(modulus)
    a, b = (integers(rng, (shape[0], width), *kind) for width, kind in zip(shape[1:], kinds, strict=True))
    c = product(arithmetic, arithmetic.convert(a), arithmetic.convert(b))
    np.testing.assert_array_equal(c.astype(arithmetic.result_type), reduced(true_product(a, b), modulus))


@pytest.mark.parametrize("sign", [1, -1])
def test_no_limb_rounds_when_every_term_is_as_large_as_it_can_be(sign):
    for a_bits in range(1, 64, 2):
        for b_bits in (1, 8, 17, 22, 27, 44, 63):
            a, b = np.full((291, 2), sign * (2**a_bits - 1)), np.full((291, 3), 2**b_bits - 1)
            expected = reduced(true_product(a[:, :1], b[:, :1]), None)
            assert (product(exact(None), a, b) == expected).all(), (a_bits, b_bits)


@pytest.mark.parametrize("modulus", [None, 2, 251, 2**31 - 1])
@pytest.mark.parametrize("shape", [(4200, 5, 3), (3, 2100, 7), (5, 330, 1100), (330, 330, 330)])
def test_column_ranges_that_span_several_tiles(modulus, shape):
    rng, arithmetic = np.random.default_rng(1), exact(modulus)
    a, b = (integers(rng, (shape[0], width + 3), "i8", 24 if modulus else 64) for width in shape[1:])
    c = product(arithmetic, arithmetic.convert(a)[:, 1:-2], arithmetic.convert(b)[:, 3:])
    expected = a[:, 1:-2].T @ b[:, 3:]
    np.testing.assert_array_equal(c, expected % modulus if modulus else expected)


@pytest.mark.parametrize(("a_bits", "b_bits", "gemms"), [(10, 10, 1), (25, 25, 2), (31, 31, 3), (63, 63, 6)])
def test_magnitudes_decide_the_number_of_gemms(a_bits, b_bits, gemms):
    assert len(choose_split(a_bits, b_bits, (1024, 1024, 1024), wraps=True).pairs) == gemms


@pytest.mark.parametrize("modulus", [None, 2, 2**31 - 1])
def test_scratch_space_does_not_grow_with_the_operands(modulus):
    arithmetic = exact(modulus)
    a = integers(np.random.default_rng(2), (8000, 150), arithmetic.operand_type, 30 if modulus else 64)
    product(arithmetic, a[:1], a[:1])
    tracemalloc.start()
    c = product(arithmetic, a, a)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * c.nbytes + (4 << 20)


@each_modulus
@pytest.mark.parametrize("dtype", INTEGER_TYPES)
def test_convert_takes_any_layout(modulus, dtype):
    arithmetic, block = exact(modulus), integers(np.random.default_rng(3), (70, 35), dtype)
    identity = arithmetic.convert(np.eye(70, dtype=bool))
    for view in layouts(block):
        operand = arithmetic.convert(view)
        assert (operand.dtype, operand.strides[1]) == (arithmetic.operand_type, operand.itemsize)
        assert operand.shape == (-(-70 // arithmetic.packing), 35)
        assert (product(arithmetic, identity, operand) == reduced(block.astype(object) * 1, modulus)).all()


@pytest.mark.parametrize("modulus", [None, 251, 2**31 - 1])
def test_an_operand_is_not_converted_again(modulus):
    operand = exact(modulus).convert(np.arange(-6, 6).reshape(3, 4))[:, 1:3]
    assert exact(modulus).convert(operand) is operand


@each_modulus
def test_add(modulus):
    rng, arithmetic = np.random.default_rng(4), exact(modulus)
    x, y = reduced(integers(rng, (2, 40, 9), "i8").astype(object), modulus)
    total = x.astype(arithmetic.symbol_type)
    arithmetic.add(total, y.astype(arithmetic.symbol_type))
    np.testing.assert_array_equal(total, reduced(x.astype(object) + y, modulus))


def probed(modulus, shape=(130, 9, 70)):
    """Return a true product, and a function that tells whether a product passes the probes."""
    rng, arithmetic = np.random.default_rng(5), exact(modulus)
    a, b = (arithmetic.convert(integers(rng, (shape[0], width), "i8")) for width in shape[1:])

    def passes(c):
        probes = arithmetic.draw_probes(rng, shape[2])
        expected = product(arithmetic, a, arithmetic.probe_operand(b, probes))
        return np.array_equal(arithmetic.probe_symbol(c, probes), expected)

    return product(arithmetic, a, b), passes


@each_modulus
@pytest.mark.parametrize("shape", [(130, 9, 70), (1, 1, 1), (0, 3, 2), (3, 0, 2), (3, 2, 0), (4200, 3, 5)])
def test_a_true_product_passes_the_probes(modulus, shape):
    c, passes = probed(modulus, shape)
    assert passes(c)
    assert passes(np.asfortranarray(c))


@each_modulus
@pytest.mark.parametrize("count", [1, 2])
def test_probes_expose_errors_that_cancel_easily(modulus, count):
    c, passes = probed(modulus)
    errors = np.array([1, -1] if modulus else [2**63, 2**63], object)[:count]
    for column in range(0, 69, 2):
        wrong = c.copy(order="F" if column % 4 else "C")
        place = column % 9, slice(column, column + count)
        wrong[place] = reduced(c[place].astype(object) + errors, modulus)
        assert not passes(wrong)


@pytest.mark.parametrize("modulus", [2, 3, 65537])
def test_probes_expose_an_entry_that_is_not_reduced(modulus):
    c, passes = probed(modulus)
    for column in range(10):
        wrong = c.copy()
        wrong[4, column] += modulus
        assert not passes(wrong)


@each_modulus
def test_there_are_enough_probes(modulus):
    probes = exact(modulus).draw_probes(np.random.default_rng(6), 500)
    assert probes[:, 0].all()
    choices = modulus or 2
    assert (choices - 1) * choices ** (probes.shape[1] - 1) > 2**30
    assert np.linalg.matrix_rank(probes.astype(float)) == probes.shape[1]
