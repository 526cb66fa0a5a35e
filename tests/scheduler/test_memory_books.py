"""The two allocators never hand out memory that is still in use."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx.host import scratch
from hpcbpx.scheduler.arena import Arena

BYTE = np.dtype(np.uint8)
STEPS = st.lists(st.tuples(st.integers(0, 7), st.integers(1, 900), st.booleans()), max_size=40)


@given(STEPS)
@settings(max_examples=50, derandomize=True, deadline=None)
def test_scratch_arrays_keep_their_contents_while_a_view_lives(steps):
    views = {}
    for slot, kilobytes, keep in steps:
        array = scratch.empty((kilobytes << 10,), BYTE)
        array[:] = slot
        views[slot] = array[1:] if keep else array[:0]
        del array
    assert all((view == slot).all() for slot, view in views.items())


def test_scratch_reuses_the_pages_of_a_dead_array():
    scratch.release()
    address = scratch.empty((1 << 20,), BYTE).ctypes.data
    assert scratch.empty((1 << 20,), BYTE).ctypes.data == address


def test_a_kept_piece_that_a_frozen_rank_may_still_write_takes_no_room_from_the_others():
    arena = Arena(2048)
    arena.limit = 1024
    region = arena.pin("kept", 0, 640)
    arena.begin_write(region, "a frozen rank", frozenset())
    region.pins = 0
    assert arena.pin("next", 1, 640) is None
    arena.begin_write(region, "another rank", frozenset())
    arena.end_write(region, "another rank", done=True)
    assert arena.pin("next", 1, 640).offset == 640


@given(STEPS)
@settings(max_examples=200, derandomize=True, deadline=None)
def test_an_arena_reuses_nothing_that_is_pinned_or_may_still_be_written(steps):
    arena, busy = Arena(2048), []
    for key, (_, size, abandoned) in enumerate(steps):
        region = arena.pin(key, 0, size)
        if region is None:
            assert busy
            continue
        assert region.offset + size <= 2048
        assert all(
            region.offset + size <= other.offset or other.offset + other.size <= region.offset
            for other in busy
        )
        if abandoned:
            region.writers.append("a frozen rank")
            region.pins -= 1
            arena.drop(region)
        elif size % 3:
            region.pins -= 1
            continue
        busy.append(region)
