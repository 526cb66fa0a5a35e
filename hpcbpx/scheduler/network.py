"""The record of the links, and of the slices that are on them. Nothing here decides.

In a *streamed* round, pieces travel in *slices*, each of which is a transfer of its own. A slice leaves the
master once, and then passes from node to node. `routing` chooses the transfers.
"""

import statistics
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Sequence

from hpcbpx.plan.layout import Node
from hpcbpx.plan.pieces import Piece
from hpcbpx.scheduler import settings
from hpcbpx.scheduler.records import Copy, Flow, Link, Region, Transfer


class Network:
    """The links outlast a round, and so does what is known of their rates."""

    def __init__(self) -> None:
        self.master = Flow()
        """What leaves the master."""
        self.typical_rate = 0.0
        """The median of the nodes' links in bytes per second, or 0 until one is measured."""
        self.typical_seconds = 0.0
        """How long a slice has lately taken from its order to its reply."""
        self.on_time: dict[Transfer, None] = {}
        """The slices under way that are not overdue."""
        self._links: dict[tuple[int, ...], Link] = defaultdict(Link)

    def begin_round(self, nodes: Sequence[Node]) -> None:
        self.links = [self.link_of(node) for node in nodes]
        for link in self.links:
            # A node that seems to send slowly is not asked to send, so no later sample could clear it.
            if self.is_slow(link.outbound):
                link.outbound.forget_rate()
        self.wanted: list[list[Copy]] = [[] for _ in nodes]
        """For each node, the pieces that it should get, the most urgent first."""
        self.seekers: dict[Piece, dict[int, Copy]] = defaultdict(dict)
        """The same by piece, and then by node."""
        self.sources: dict[Piece, OrderedDict[int, Copy]] = defaultdict(OrderedDict)
        """The nodes that have slices of a piece or are getting some. Those likely to be free come first."""
        self.unsent: list[Copy] = []
        """The wanted copies that may need slices from the master, the most urgent first."""
        self.starved: dict[int, None] = {}
        """The nodes that could take another slice and found no source, in the order of their next turn."""
        self._slices: dict[Piece, int] = {}

    def link_of(self, node: Node) -> Link:
        return self._links[node.ranks]

    def copy_of(self, node: int, piece: Piece, region: Region, size: int) -> Copy:
        copy = self.sources[piece].get(node) or self.seekers[piece].get(node)
        if copy and copy.region is region:
            return copy
        if piece not in self._slices:
            most = max(min(settings.MOST_SLICES, settings.SLICES_ON_ALL_NODES // len(self.links)), 1)
            usual = max(settings.SLICE_BYTES, settings.SLICE_SECONDS * self.typical_rate)
            self._slices[piece] = min(max(round(size / usual), 1), most)
        return Copy(node, piece, region, size, self._slices[piece])

    def want(self, node: int, copies: Iterable[Copy]) -> None:
        """Replace what the node should get. Slices that are under way still arrive."""
        for copy in self.wanted[node]:
            self.seekers[copy.piece].pop(node, None)
        self.wanted[node] = sorted(copies, key=_urgency)
        for copy in self.wanted[node]:
            self.seekers[copy.piece][node] = copy
        others = (copy for copy in self.unsent if copy.node != node)
        self.unsent = sorted([*others, *self.wanted[node]], key=_urgency)

    def comes_in_slices(self, node: int, piece: Piece) -> bool:
        return node in self.seekers.get(piece, ()) or node in self.sources.get(piece, ())

    def reconsider_unsent(self) -> None:
        """A node has fallen silent or come back, so the master may have to send more slices."""
        self.unsent = sorted((copy for own in self.wanted for copy in own if copy.lacking), key=_urgency)

    def begin(self, transfer: Transfer) -> None:
        transfer.delivered_before = transfer.outbound.delivered, transfer.inbound.delivered
        if not (copy := transfer.copy):
            return
        self.on_time[transfer] = None
        self._occupy(transfer, 1)
        transfer.queued = transfer.outbound.under_way, transfer.inbound.under_way
        copy.coming |= transfer.mask
        self.sources[copy.piece][copy.node] = copy
        if transfer.source:
            self.sources[copy.piece].move_to_end(transfer.source.node)

    def stop_waiting(self, transfer: Transfer) -> None:
        """The slice has come, or is overdue. Either way it no longer keeps other slices back."""
        if transfer.copy and transfer in self.on_time:
            del self.on_time[transfer]
            self._occupy(transfer, -1)
            transfer.copy.coming &= ~transfer.mask

    def end(self, transfer: Transfer, done: bool, seconds: float, own_seconds: float) -> None:
        """It took `seconds` by the master's clock, and `own_seconds` by the receiver's."""
        self.stop_waiting(transfer)
        if done and not transfer.is_local:
            self._measure(transfer, seconds, own_seconds)
        if done and (copy := transfer.copy):
            copy.arrived |= transfer.mask
            sources = self.sources[copy.piece]
            for holder in (transfer.source, copy):
                if holder and sources.get(holder.node) is holder:
                    sources.move_to_end(holder.node, last=False)

    def measure_typical_rate(self) -> None:
        if rates := [link.inbound.rate for link in self.links if link.inbound.rate]:
            self.typical_rate = statistics.median_high(rates)

    @property
    def usual_rate(self) -> float:
        return self.typical_rate or settings.ASSUMED_LINK_RATE

    def expected_seconds(self, transfer: Transfer) -> float:
        """From a slice's order to its reply, given the slices that were before it at both ends."""
        usual = self.usual_rate
        sending = transfer.queued[0] / max(transfer.outbound.rate, usual)
        receiving = transfer.queued[1] / min(transfer.inbound.rate or usual, usual)
        return max(sending, receiving, self.typical_seconds)

    def is_slow(self, flow: Flow) -> bool:
        return 0 < flow.rate < settings.SLOW_LINK * self.typical_rate

    def _occupy(self, transfer: Transfer, sign: int) -> None:
        """A slice counts as at most SLICE_BYTES of a window, so a window holds several of any size."""
        transfer.outbound.under_way += sign * transfer.size
        transfer.inbound.under_way += sign * transfer.size
        share = sign * min(transfer.size, settings.SLICE_BYTES)
        transfer.outbound.taken += share
        if transfer.source:
            transfer.inbound.taken += share
        else:
            transfer.inbound.taken_by_master += share

    def _measure(self, transfer: Transfer, seconds: float, own_seconds: float) -> None:
        """Transfers share a link, so a sample counts all that the link delivered while this one lasted."""
        outbound, inbound, seconds = transfer.outbound, transfer.inbound, max(seconds, 1e-6)
        outbound.delivered += transfer.size
        inbound.delivered += transfer.size
        if transfer.size < settings.LEAST_MEASURED_BYTES:
            return
        # The receiver's own clock leaves out the time for which its reply queued behind its answers.
        alone = transfer.size / own_seconds if own_seconds else 0.0
        sent = (outbound.delivered - transfer.delivered_before[0]) / seconds
        received = (inbound.delivered - transfer.delivered_before[1]) / seconds
        self._note(inbound, max(received, alone), min(sent, transfer.queued[0] / seconds))
        if not self.typical_rate:
            self.measure_typical_rate()
        if not self.is_slow(inbound):  # or else the sender would be blamed for it
            self._note(outbound, max(sent, alone), min(received, transfer.queued[1] / seconds))
            # A rank that thaws, or a reply that waited for the next product, can report any time at all.
            longest = settings.TRANSFER_SECONDS + settings.SLICE_PATIENCE * self.expected_seconds(transfer)
            self.typical_seconds += (min(seconds, longest) - self.typical_seconds) * (
                1 - settings.LINK_MEMORY
            )

    def _note(self, flow: Flow, sample: float, other_end: float) -> None:
        """A low sample is left out if the other end was working off its queue at about the full rate."""
        is_low = sample < settings.SLOW_LINK * self.typical_rate
        if not (is_low and other_end > settings.BUSY_LINK * self.typical_rate):
            flow.note(sample)


def _urgency(copy: Copy) -> tuple[int, int]:
    # Of one cell's pieces, B's goes first, as its slices pass among the nodes while the master sends A's.
    return copy.priority, -copy.piece.operand
