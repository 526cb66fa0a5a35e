"""Keep the links of a streamed round busy: note what each node wants, and start the slices' transfers."""

import itertools
from collections.abc import Iterable

from hpcbpx.plan.pieces import Piece
from hpcbpx.scheduler import delivery, events, routing, settings, timing
from hpcbpx.scheduler.records import Job, Kind, Region
from hpcbpx.scheduler.routing import Hop
from hpcbpx.scheduler.state import State

_BEFORE_ALL_CELLS = -1


class Streamer:
    """The part of the scheduler that moves slices. It adds its commands to `commands`."""

    def __init__(self, state: State, commands: list[events.Command]) -> None:
        self._state = state
        self._commands = commands

    def restock(self, node: int) -> None:
        """Renew the list of what the node wants: its waiting batches' pieces, then those of its next data."""
        state, network = self._state, self._state.network
        wanted: dict[Piece, tuple[Region, int]] = {}
        for worker in state.nodes[node]:
            if batch := state.waiting.get(worker):
                first = batch.segments[0]
                priority = first.cell.number if delivery.is_own_data(first) else _BEFORE_ALL_CELLS
                wanted |= {
                    piece: (batch.regions[piece], priority) for piece in delivery.streamed(state, batch)
                }
        for priority, piece in delivery.upcoming(state, node):
            if piece not in wanted:
                if not (region := state.place(state.nodes[node][0], piece)):
                    break
                wanted[piece] = region, priority
        copies = []
        for piece, (region, priority) in wanted.items():
            if not region.ready and all(
                job.moves_slice or timing.is_stuck(state, job) for job in region.writers
            ):
                copies.append(network.copy_of(node, piece, region, state.plan.size_of(piece)))
                copies[-1].priority = priority
        network.want(node, copies)
        network.starved[node] = None

    def after(self, job: Job) -> None:
        """Start what a reply makes possible. A slice that has come frees both ends, and can be passed on."""
        network, nodes = self._state.network, [job.worker.node]
        if job.kind is Kind.SLICE_IN and job.piece:
            nodes += itertools.islice(network.seekers[job.piece], settings.SEARCHED_NODES)
        elif job.kind is Kind.PING:
            network.reconsider_unsent()
        if job.kind is not Kind.SLICE_OUT:
            self.start(nodes)

    def review(self) -> None:
        """Stop waiting for overdue slices. Either end may be at fault, so ask both for a sign of life."""
        state, network = self._state, self._state.network
        network.measure_typical_rate()
        for transfer in [each for each in network.on_time if timing.is_slice_overdue(state, each)]:
            state.give_up(transfer)
            for worker in (transfer.receiver, transfer.sender):
                if worker and worker.active and not worker.pinged:
                    self._commands.append(
                        events.AskForLife(worker.rank, state.open_job(worker, Kind.PING).ticket)
                    )
        # `restock` leaves out a piece that a rank is loading whole, reading or encoding. That job may fail.
        for worker, batch in state.waiting.items():
            if any(
                not batch.regions[piece].ready and worker.node not in network.seekers[piece]
                for piece in delivery.streamed(state, batch)
            ):
                self.restock(worker.node)
        network.reconsider_unsent()
        self.start(range(len(state.nodes)))

    def start(self, nodes: Iterable[int] = ()) -> None:
        """Start slices from the master, to these nodes, and to a few that found no source before."""
        state, starved = self._state, self._state.network.starved
        self._start_from_master()
        for node in dict.fromkeys([*itertools.islice(starved, settings.SEARCHED_NODES), *nodes]):
            starved.pop(node, None)
            while routing.is_ready_for_relay(state, node):
                if not (hop := routing.from_node(state, node)):
                    starved[node] = None
                    break
                self._start(hop)

    def _start_from_master(self) -> None:
        state, unsent, position = self._state, self._state.network.unsent, 0
        while position < len(unsent) and routing.master_has_room(state):
            if not (slices := routing.unobtainable(state, unsent[position])):
                del unsent[position]
            elif hop := routing.from_master(state, unsent[position], slices):
                self._start(hop)
            else:
                position += 1

    def _start(self, hop: Hop) -> None:
        copy, rank = hop.copy, hop.receiver.rank
        part, offset = copy.bytes_of(hop.mask), copy.region.offset
        into, out = self._state.open_slice(*hop)
        if out and hop.source:
            source = out.worker.rank, out.ticket, hop.source.region.offset
            self._commands.append(events.RelayPiece(rank, into.ticket, copy.piece, offset, part, *source))
        else:
            self._commands.append(events.SendPiece(rank, into.ticket, copy.piece, offset, part))
