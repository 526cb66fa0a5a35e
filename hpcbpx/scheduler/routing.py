"""Which slice should travel next, and between whom. These functions only read the state.

The master sends a slice only if no node can pass it on. A node cannot while its link is slow, while it owes
a sign of life, or after a wrong answer. Such a node is the last to get a slice, and so holds nobody up.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from hpcbpx.scheduler import settings
from hpcbpx.scheduler.records import Copy, Flow, Worker
from hpcbpx.scheduler.state import State


class Hop(NamedTuple):
    """One slice's way to one node. Without a `source` it comes from the master."""

    copy: Copy
    mask: int
    receiver: Worker
    source: Copy | None = None
    sender: Worker | None = None


def master_has_room(state: State) -> bool:
    return state.network.master.taken < settings.MASTER_WINDOW * settings.SLICE_BYTES


def unobtainable(state: State, copy: Copy, among: int = ~0) -> int:
    """The slices that a node lacks, and that no other node has or is getting and could pass on to it."""
    lacking = copy.lacking & among if _answering(state, copy.node) else 0
    for source in state.network.sources[copy.piece].values():
        if not lacking:
            break
        if (offered := source.promised) & lacking and next(_pairs(state, source, copy), None):
            lacking &= ~offered
    return lacking


def from_master(state: State, copy: Copy, slices: int) -> Hop | None:
    """The first of these slices, for whichever node wants it and can best pass it on."""
    network, mask = state.network, slices & -slices
    seekers = itertools.islice(network.seekers[copy.piece].values(), settings.SEARCHED_NODES)
    others = (each for each in seekers if each is not copy and unobtainable(state, each, mask))
    takers = [
        Hop(each, mask, receiver)
        for each in (copy, *others)
        if (receiver := _receiver(state, each.node, None))
    ]
    relaying = [hop for hop in takers if _can_relay(state, hop.receiver)]
    free = [hop for hop in relaying or takers if _has_room(state, hop.copy.node, from_master=True)]
    return min(free, key=lambda hop: network.links[hop.copy.node].inbound.taken_by_master, default=None)


def is_ready_for_relay(state: State, node: int) -> bool:
    wants_more = any(copy.lacking for copy in state.network.wanted[node])
    return wants_more and _has_room(state, node, from_master=False) and any(_answering(state, node))


def from_node(state: State, node: int) -> Hop | None:
    """The node's most urgent slice that another can send now. The least busy one does, on its host if any."""
    network, nodes = state.network, state.round.nodes
    links, window = network.links, settings.NODE_WINDOW * settings.SLICE_BYTES

    def cost(hop: Hop) -> tuple[bool, int, int]:
        assert hop.source
        outbound = links[hop.source.node].outbound
        return nodes[hop.source.node].host != nodes[node].host, outbound.taken, outbound.delivered

    for copy in network.wanted[node]:
        lacking = copy.lacking
        offers = (
            Hop(copy, slices & -slices, pair[1], source, pair[0])
            for source in (network.sources[copy.piece].values() if lacking else ())
            if source.arrived & lacking  # the cheapest tests come first, as most sources fail one
            and links[source.node].outbound.taken < window
            and (slices := source.held & lacking)
            and (pair := next(_pairs(state, source, copy), None))
        )
        if hop := min(itertools.islice(offers, settings.SEARCHED_NODES), key=cost, default=None):
            return hop
    return None


def _pairs(state: State, source: Copy, copy: Copy) -> Iterator[tuple[Worker, Worker]]:
    """The ranks that could send and receive a slice between these copies."""
    for sender in _answering(state, source.node) if source.node != copy.node else ():
        if _can_relay(state, sender) and (receiver := _receiver(state, copy.node, sender)):
            yield sender, receiver


def _receiver(state: State, node: int, sender: Worker | None) -> Worker | None:
    """Nothing more is sent to a rank by one whose earlier slice to it is overdue."""
    for worker in _answering(state, node):
        if all(transfer.sender is not sender for transfer in worker.overdue):
            return worker
    return None


def _answering(state: State, node: int) -> list[Worker]:
    """The node's trusted ranks that owe no sign of life, the least busy first."""
    workers = [worker for worker in state.nodes[node] if worker.active and not worker.pinged]
    return sorted(workers, key=lambda worker: len(worker.jobs)) if len(workers) > 1 else workers


def _can_relay(state: State, worker: Worker) -> bool:
    network = state.network
    link = network.links[worker.node]
    is_slow = network.is_slow(link.inbound) or network.is_slow(link.outbound)
    return not is_slow and worker.rank not in state.wrong_answers


def _has_room(state: State, node: int, from_master: bool) -> bool:
    inbound: Flow = state.network.links[node].inbound
    window = settings.SLOW_WINDOW if state.network.is_slow(inbound) else settings.NODE_WINDOW
    return (inbound.taken_by_master if from_master else inbound.taken) < window * settings.SLICE_BYTES
