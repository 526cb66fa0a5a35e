"""Events in random orders. Whatever happens, the invariants hold, and no batch reads the wrong memory."""

import random

import numpy as np
import pytest

from hpcbpx.protocol.messages import NO_TICKET, Status
from hpcbpx.scheduler import events, settings
from tests.scheduler.stage import Stage, of_kind

SCHEMES = ["mojette"] * 4 + ["array", "product", "polynomial", "replication", "dynamic", "uncoded"]
COMPUTATIONS = events.ReadPiece | events.EncodePiece | events.MultiplyBatch


class World:
    """Workers that answer in any order that MPI allows, and a record of what their memory really holds."""

    def __init__(self, draw):
        self.draw = draw
        sizes = [draw.choice([1, 1, 2]) for _ in range(draw.randint(1, 5))]
        shape = draw.choice([(300, 700, 1600), (300, 700, 700), (90_000, 40, 30), (500, 9, 2)])
        self.stage = Stage(
            sizes,
            shape,
            shape[1] == shape[2],
            one_host=draw.random() < 0.3,
            scheme=draw.choice(SCHEMES),
            tolerate=draw.randint(0, min(len(sizes) - 1, 2)),
            relay=draw.choice(["on", "off"]),
            encode_on=draw.choice(["auto", "nodes", "master"]),
            memory=draw.choice([None, "12M"]),
            timeout=0,
        )
        self.node_of = {
            rank: index for index, node in enumerate(self.stage.setting.nodes) for rank in node.ranks
        }
        self.memory = [[] for _ in sizes]
        """For each node, its writes in order: where they begin and end, and what they wrote."""
        self.sent = {}
        self.key_of = {}
        self.cancelled, self.failed = set(), set()

    def note(self, commands):
        for command in commands:
            if isinstance(command, events.CancelJobs):
                self.cancelled |= {(command.rank, ticket) for ticket in command.tickets}
            elif hasattr(command, "ticket"):
                self.key_of[command.rank, command.ticket] = self.stage.round.keys
        return not of_kind(events.Fail, commands)

    def can_finish(self, job):
        """A computation waits for all earlier jobs of its worker, except those that move slices."""
        orders = self.stage.orders
        if not isinstance(orders[job], COMPUTATIONS):
            return True
        own = (other for other in orders if other[0] == job[0] and not getattr(orders[other], "part", None))
        return next(own) == job

    def finish(self, job):
        order, node = self.stage.orders[job], self.node_of[job[0]]
        if isinstance(order, COMPUTATIONS) and job in self.cancelled and self.draw.random() < 0.7:
            return self.stage.reply(*job, Status.SKIPPED)
        keys = self.key_of.get(job) if order.rank == job[0] else None
        if isinstance(order, events.MultiplyBatch) and job not in self.cancelled:
            for view in (view for segment in order.segments for pair in segment.factors for view in pair):
                assert self.holds(node, order.offsets[view.piece], view.piece, keys)
        elif keys and hasattr(order, "piece"):
            start = order.offsets[order.piece] if isinstance(order, events.EncodePiece) else order.offset
            part = getattr(order, "part", None) or range(self.stage.plan.size_of(order.piece))
            is_right = not isinstance(order, events.RelayPiece) or self.sent[order]
            value = is_right and (order.piece, keys[order.piece.operand], start)
            self.memory[node].append((start + part.start, start + part.stop, value))
        return self.stage.reply(*job)

    def read_source(self, job):
        """A relay takes what its source holds when the first of its two jobs ends."""
        order = self.stage.orders[job]
        if isinstance(order, events.RelayPiece) and order not in self.sent:
            keys = self.key_of[order.rank, order.ticket]
            node = self.node_of[order.source]
            self.sent[order] = self.holds(node, order.source_offset, order.piece, keys, order.part)

    def holds(self, node, offset, piece, keys, part=None):
        """Whether the last write to each of these bytes put the piece's values there."""
        part = part or range(self.stage.plan.size_of(piece))
        unseen = [(offset + part.start, offset + part.stop)]
        for start, stop, value in reversed(self.memory[node]):
            if any(start < last and first < stop for first, last in unseen):
                if value != (piece, keys[piece.operand], offset):
                    return False
                halves = (((first, min(last, start)), (max(first, stop), last)) for first, last in unseen)
                unseen = [(first, last) for pair in halves for first, last in pair if first < last]
        return not unseen

    def step(self, trouble):
        """Returns False if the scheduler gives up."""
        stage, draw, luck = self.stage, self.draw, self.draw.random()
        if stage.checks:
            check = stage.checks.pop(0)
            assert_determined(check)
            wrong = tuple(answer.number for answer in check.answers if draw.random() < 0.3)
            return self.note(stage.tell(events.Checked, check.cell.number, wrong if luck < trouble else None))
        jobs = [job for job in stage.orders if self.can_finish(job)]
        if not jobs or luck > 0.85:
            commands = stage.wait(10 ** draw.uniform(-4, 0.5))
            assert_no_slice_is_forgotten(stage.scheduler.state)
            return self.note(commands)
        job = draw.choice(jobs)
        if luck < trouble / 4 and isinstance(stage.orders[job], COMPUTATIONS):
            ticket = draw.choice([job[1], NO_TICKET])
            return self.note(stage.reply(job[0], ticket, Status.FAILED, "MemoryError"))
        stage.now += 10 ** draw.uniform(-5, -2)
        self.read_source(job)
        return self.note(self.finish(job))


def assert_no_slice_is_forgotten(state):
    """After a review, a node lacks a slice only while some slice moves or one of its own is overdue."""
    for workers, wanted in zip(state.nodes, state.network.wanted, strict=True):
        if any(worker.active and not worker.pinged and not worker.overdue for worker in workers):
            assert state.network.on_time or not any(copy.lacking for copy in wanted)


def assert_determined(check):
    """By linear algebra, where the scheduler peels."""
    system = check.cell.stripe.system
    rows = [[(unknown, 1)] for unknown in range(system.unknowns) if check.cell.empty >> unknown & 1]
    for answer in check.answers:
        for index in (index for index in range(answer.accepted.bit_length()) if answer.accepted >> index & 1):
            rows.append(system.equations[index] if answer.segment.share.coded else [(index, 1)])
    rows += system.constraints
    matrix = np.zeros((len(rows), system.unknowns))
    for row, terms in zip(matrix, rows, strict=True):
        for unknown, weight in terms:
            row[unknown] = weight
    wanted = np.eye(system.wanted.bit_length(), system.unknowns)
    assert np.linalg.matrix_rank(np.vstack([matrix, wanted])) == np.linalg.matrix_rank(matrix)


@pytest.mark.parametrize("seed", range(40))
def test_rounds_finish_or_fail_in_any_order_of_events(seed, monkeypatch):
    monkeypatch.setattr(settings, "SLICE_BYTES", 400_000)
    monkeypatch.setattr(settings, "SLICE_SECONDS", 0)
    monkeypatch.setattr(settings, "SEARCHED_NODES", 1 + seed % 3)
    world = World(random.Random(seed))
    stage, trouble = world.stage, world.draw.choice([0, 0, 0.03])
    for _ in range(3):
        going = world.note(stage.begin(readable=frozenset(world.draw.choice([(), (), (0, 1)]))))
        # Some rounds are broken off, as by Ctrl-C, and leave their jobs to the next one.
        steps = world.draw.choice([20, 20_000, 20_000])
        for _ in range(steps):
            if not going or stage.scheduler.finished:
                break
            going = world.step(trouble)
        assert stage.scheduler.finished or steps == 20 or (trouble and not going)
        world.note(stage.tell(events.RoundEnded))
        stage.tell(events.ProductBegan)
