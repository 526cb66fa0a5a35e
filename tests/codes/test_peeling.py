from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx.codes.peeling import mask_of, members, peel

BLOCKS = 7
block_sets = st.sets(st.integers(0, BLOCKS - 1))
systems = st.lists(st.sets(st.integers(0, BLOCKS - 1), max_size=3), max_size=12)
seeded = settings(derandomize=True, deadline=None, max_examples=150)


@seeded
@given(st.sets(st.integers(0, 300)))
def test_masks_round_trip(indices):
    assert mask_of(indices) == sum(2**index for index in indices)
    assert list(members(mask_of(indices))) == sorted(indices)


@seeded
@given(systems, block_sets)
def test_what_is_left_is_the_union_of_all_stopping_sets(symbols, missing):
    supports, wanted = [mask_of(symbol) for symbol in symbols], mask_of(missing)
    union = 0
    for subset in range(2**BLOCKS):
        if not subset & ~wanted and all((subset & support).bit_count() != 1 for support in supports):
            union |= subset
    assert peel(supports, wanted)[1] == union


@seeded
@given(systems, block_sets)
def test_steps_decode_by_subtraction(symbols, missing):
    data = [10**block for block in range(BLOCKS)]
    known = {block: data[block] for block in range(BLOCKS) if block not in missing}
    steps, left = peel([mask_of(symbol) for symbol in symbols], mask_of(missing))
    for position, block in steps:
        assert block not in known
        total = sum(data[term] for term in symbols[position])
        known[block] = total - sum(known[term] for term in symbols[position] - {block})
    assert known == {block: data[block] for block in range(BLOCKS) if not left >> block & 1}


def test_steps_take_the_shortest_chain():
    supports = [mask_of(symbol) for symbol in ([0], [0, 1], [1, 2], [2])]
    assert peel(supports, 0b111) == ([(0, 0), (3, 2), (1, 1)], 0)
