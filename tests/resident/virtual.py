"""A resident matrix on a cluster in virtual time."""

import dataclasses

import numpy as np

from hpcbpx.options import Options
from hpcbpx.resident.forms import ResidentMatrix
from hpcbpx.resident.source import Snapshot
from tests.engine.virtual import checking_invariants, cluster


class Loaded:
    def __init__(self, a, sizes=6, behaviours=None, dead=(), source=None, on=None, **options):
        self.a, self.options = a, Options().updated(options)
        self.coordinator = on or checking_invariants(cluster(sizes, behaviours, dead))
        self.link = self.coordinator.link
        self.matrix = ResidentMatrix(self.coordinator, source or Snapshot(a, 1 << 30), self.options, True)

    def times(self, x, transpose=False):
        """Returns the product, and keeps its report."""
        result, make_report = self.matrix.multiply(x, transpose, False, self.options)
        self.report = make_report()
        return result

    def check(self, transpose=False, columns=1, x=None):
        """Multiply, and hold every entry to the manual's bound. Returns the report."""
        a = self.a.T if transpose else self.a
        if x is None:
            x = np.random.default_rng(columns).standard_normal((a.shape[1], columns)).astype(a.dtype)
        result = self.times(x, transpose)
        wide = np.clongdouble if result.dtype.kind == "c" else np.longdouble
        a, x = a.astype(wide), x.astype(wide)
        tolerance = 2e-13 if np.finfo(result.dtype).bits == 64 else 2e-5
        bound = tolerance * np.linalg.norm(a, axis=1)[:, None] * np.linalg.norm(x, axis=0)
        assert (np.abs(result - a @ x) <= bound).all()
        return self.report

    def check_both(self, columns=1):
        return self.check(False, columns), self.check(True, columns)

    def behave(self, rank, **changes):
        own = self.link._ranks[rank]
        own.behaviour = dataclasses.replace(own.behaviour, **changes)

    def freeze(self, *ranks, seconds=np.inf):
        for rank in ranks:
            self.behave(rank, frozen_from=self.link.now(), frozen_until=self.link.now() + seconds)

    def rebuild(self):
        """Let the time pass after which a rebuild begins, and multiply until it is over."""
        self.check()
        self.link.spend(5)
        (encoded,) = self.matrix._encoded.values()
        for _ in range(5000):
            self.link.spend(0.01)
            report = self.check()
            if not encoded._rebuild.is_busy:
                return report
        raise AssertionError("the rebuild does not end")


def states(report):
    return [node["state"] for node in report["node_details"]]
