"""Give back the memory that products on one group have left in use, since the groups take their own."""

from collections import defaultdict
from functools import partial

import numpy as np

from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.host import scratch
from hpcbpx.host.pages import give_back
from hpcbpx.protocol.messages import Location, Read
from hpcbpx.scheduler import events

_PAGE = 4096


def clear_windows(coordinator: Coordinator) -> None:
    """It waits for nobody. The ranks of a window that owe no answer each clear a part of it."""
    state, layout, cleared = coordinator.scheduler.state, coordinator.layout, coordinator.terms.cleared
    used = [node for node in layout.nodes if cleared.get(node.window) != state.round_number]
    ranks: dict[int, list[int]] = defaultdict(list)
    for node in used:
        if state.arenas[node.window].peak:
            ranks[node.window] += node.ranks
    if ranks:
        scratch.release()
        coordinator.catch_up()
    for window, all_ranks in ranks.items():
        arena, is_shared = state.arenas[window], len(all_ranks) > 1 or window == layout.master_window
        free = [x for x in all_ranks if not (state.workers[x].jobs or x in coordinator.jobs.awaited)]
        size = min(arena.peak, arena.capacity - arena.reserved)
        for rank in free:
            _clear(coordinator, window, rank, size // len(free) // _PAGE * _PAGE, is_shared)
            cleared[window] = state.round_number


def _clear(coordinator: Coordinator, window: int, rank: int, size: int, is_shared: bool) -> None:
    """The room stays pinned until the rank answers, lest one that thaws wipe a later product's pieces."""
    key, jobs, limit = coordinator.new_key(), coordinator.jobs, coordinator.layout.budgets[window]
    wanted = events.RoomWanted(coordinator.link.now(), window, key, size, limit)
    match coordinator.scheduler.handle(wanted) if size else None:
        case [events.Room(offset)]:
            target = Location.packed(offset, (1, size), np.dtype(np.uint8))
            job = Read(jobs.new_ticket(), jobs.new_round(), target, partial(give_back, is_shared=is_shared))
            jobs.send(rank, job, lambda _: coordinator.release(key))
