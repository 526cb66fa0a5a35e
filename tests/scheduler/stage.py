"""A scheduler to which a test tells events by hand. Its invariants are checked after each."""

import dataclasses

import numpy as np

from hpcbpx.engine.setting import Setting
from hpcbpx.numerics.floats import Floats
from hpcbpx.options import Options
from hpcbpx.plan.work import Shape
from hpcbpx.protocol.messages import Status
from hpcbpx.scheduler import events
from hpcbpx.scheduler.master import Scheduler
from hpcbpx.simulate.virtual import virtual_layout

RATE = 20e9


class Stage:
    """`sizes` gives the ranks of each node, or the number of one-rank nodes. Ranks count from 1.

    Only `wait` moves the clock, so replies take no time. Each method that tells events returns the commands.
    """

    def __init__(self, sizes, shape=(2048, 2048, 2048), gram=False, one_host=False, **options):
        layout = virtual_layout([1] * sizes if isinstance(sizes, int) else sizes, 1 << 30)
        if one_host:
            nodes = tuple(dataclasses.replace(node, host="host") for node in layout.nodes)
            layout = dataclasses.replace(layout, nodes=nodes)
        chosen = Options().updated({"relay": "off"} | options)
        self.setting = Setting.of(layout, chosen, Shape(*shape), Floats(np.dtype("f8")), gram)
        step = self.setting.tiling().step
        self.plan = self.setting.plan(step, gram and step.rows == shape[1])
        self.scheduler = Scheduler(layout.workers, layout.budgets)
        self.now = 0.0
        self.orders = {}
        """The commands that are not answered yet, by rank and ticket, in the order of their sending."""
        self.checks = []
        """The `Check` commands that await their `Checked`."""
        self._rounds = 0

    def worker(self, rank):
        """What the scheduler knows of it."""
        return self.scheduler.state.workers[rank]

    def tell(self, kind, *fields):
        """Any event, with the fields that follow its time."""
        commands = self.scheduler.handle(kind(self.now, *fields))
        self.scheduler.check_invariants()
        for command in commands:
            if hasattr(command, "ticket"):
                self.orders[command.rank, command.ticket] = command
            if isinstance(command, events.RelayPiece):
                self.orders[command.source, command.source_ticket] = command
        self.checks += of_kind(events.Check, commands)
        return commands

    def begin(self, **changes):
        """Every round has the same A, which nodes may keep, and a new B."""
        self._rounds += 1
        keys = {0: 0, 1: self._rounds}
        self.round = dataclasses.replace(self.setting.round(self.plan, keys, frozenset([0])), **changes)
        self.checks.clear()
        return self.tell(events.RoundBegan, self.round)

    def reply(self, rank, ticket, status=Status.DONE, failure=""):
        """The worker says that a batch took as long as it does at RATE."""
        order = self.orders.pop((rank, ticket), None)
        work = sum(segment.work for segment in getattr(order, "segments", ()))
        return self.tell(events.Replied, rank, ticket, status, work / RATE * (status is Status.DONE), failure)

    def wait(self, seconds):
        """Nobody answers for this long, and then the scheduler reviews."""
        self.now += seconds
        return self.tell(events.TimePassed)

    def batches(self, rank):
        """The `MultiplyBatch` commands that it has not answered, cancelled ones too."""
        return [order for order in of_kind(events.MultiplyBatch, self.orders.values()) if order.rank == rank]

    def finish_batch(self, rank):
        """The rank answers its jobs up to and including its next batch."""
        job = rank, self.batches(rank)[0].ticket
        return self.work(rank, until=lambda: job not in self.orders)

    def work(self, *ranks, until=lambda: False):
        """These ranks answer all their jobs in turn, new ones too, and every cell is right."""
        commands = []
        while not until() and (jobs := [job for job in self.orders if job[0] in ranks]):
            commands += self.reply(*jobs[0])
            while self.checks and not until():
                commands += self.tell(events.Checked, self.checks.pop(0).cell.number)
        return commands


def of_kind(kind, commands):
    return [command for command in commands if isinstance(command, kind)]


def roles(commands):
    """Why the batches among these commands are computed."""
    batches = of_kind(events.MultiplyBatch, commands)
    return {segment.share.role.value for batch in batches for segment in batch.segments}
