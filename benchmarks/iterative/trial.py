"""One launch: one contender loads one matrix, and then meets each day. Runs on every rank.

The argument is a folder with a `job.json`. Rank 0 holds the clock, slows and freezes the other ranks,
checks each result, and appends each run to `runs` as a line of JSON.
"""

import importlib
import json
import math
import os
import threading
import time
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

from benchmarks.contenders import Contender
from benchmarks.iterative.cases import FROZEN_SVDS, LOAD, SVDS
from benchmarks.iterative.matrix import Matrix, Vectors, decompose, decomposition_error
from benchmarks.iterative.players.base import Player
from benchmarks.iterative.ranks import Ranks
from benchmarks.operands import verdict
from benchmarks.trial import record, run_or_abort

WARM_UP_SECONDS = 0.3
# A frozen node is thawed after this long, and the run counts as cut off.
PATIENCE_SECONDS = 60.0
HOPELESS_SECONDS = 1.0  # for a contender that has no way to do without the node


class Trial:
    """Rank 0's measurements of one player."""

    def __init__(self, job: dict[str, Any], player: Player, vectors: Vectors, ranks: Ranks) -> None:
        self.job, self.player, self.vectors, self.ranks = job, player, vectors, ranks
        self.patience = HOPELESS_SECONDS if job["contender"]["waits_for_all"] else PATIENCE_SECONDS
        self.turn = 0

    def series(self, seconds: float, cut_off: threading.Event | None = None) -> dict[str, Any]:
        """Alternate A·x and Aᵀ·y, as a solver does. Each is checked as it arrives, off the clock."""
        latencies: tuple[list[float], list[float]] = [], []
        error, sent = 0.0, self.ranks.bytes_sent()
        # A frozen day's length counts from the end of the first pair: Dask takes 5 s to give a node up.
        end = math.inf if cut_off else time.perf_counter() + seconds
        while not latencies[0] or time.perf_counter() < end:
            self.turn += 1
            for transposed in (False, True):
                x = self.vectors.vector(transposed, self.turn)
                start = time.perf_counter()
                found = self.player.times(transposed, x)
                latencies[transposed].append(round(time.perf_counter() - start, 7))
                error = max(error, self.vectors.error(transposed, self.turn, found))
            if cut_off and cut_off.is_set():
                break
            end = min(end, time.perf_counter() + seconds)
        moved = (self.ranks.bytes_sent() - sent) / (2 * len(latencies[0]))
        return {"directions": latencies, "bytes_per_product": moved} | verdict(error)

    def load(self) -> dict[str, Any]:
        """The first product in each direction counts too, in case a part of the work is left to it."""
        start = time.perf_counter()
        self.player.load()
        self.load_seconds = time.perf_counter() - start
        first = self.series(0)
        self.first_seconds = sum(latency for (latency,) in first["directions"])
        return first | {"seconds": self.load_seconds + self.first_seconds}

    def products(self, day: str) -> dict[str, Any]:
        seconds = self.job["series_seconds"][day]
        if self.first_seconds < WARM_UP_SECONDS:
            self.series(WARM_UP_SECONDS)
        if day == "good":
            return self.series(seconds)
        if day != "frozen":
            with self.ranks.throttled(day):
                return self.series(seconds)
        with self.ranks.freezer(self.patience) as (freeze, thawed):
            freeze()
            return self._unless_cut_off(self.series(seconds, cut_off=thawed), thawed)

    def _unless_cut_off(self, run: dict[str, Any], thawed: threading.Event) -> dict[str, Any]:
        if thawed.is_set() and run["status"] == "ok":
            return {"status": "cut off", "seconds": self.patience}
        return run

    def svds(self, day: str) -> dict[str, Any]:
        values, products = self.job["numpy_svds"]
        matrix, start = self.player.matrix, time.perf_counter()
        if day == SVDS:
            (found, count), thawed = decompose(matrix.shape, self.player.times), threading.Event()
        else:
            with self.ranks.freezer(self.patience) as (freeze, thawed):
                found, count = decompose(
                    matrix.shape, self.player.times, lambda done: freeze() if done == products // 2 else None
                )
        solving = time.perf_counter() - start
        run = {"seconds": self.load_seconds + self.first_seconds + solving, "solving": solving}
        run |= {"products": count} | verdict(decomposition_error(matrix, found, values))
        return self._unless_cut_off(run, thawed)

    def run(self, day: str) -> dict[str, Any]:
        if day == LOAD:
            run = self.load()
        else:
            run = self.svds(day) if day in (SVDS, FROZEN_SVDS) else self.products(day)
        return {"day": day} | run | self.ranks.growth() | self.player.details()


def main(folder: Path) -> None:
    job = json.loads((folder / "job.json").read_text())
    comm, contender, matrix = MPI.COMM_WORLD, Contender(**job["contender"]), Matrix(**job["matrix"])
    pids = comm.allgather(os.getpid())
    module, name = contender.player.split(".")
    kind = getattr(importlib.import_module(f"benchmarks.iterative.players.{module}"), name)
    vectors = None if comm.rank else Vectors(matrix)
    ready = comm.Ibarrier()
    while not ready.Test():  # A blocking wait would spin on the cores that rank 0 needs.
        time.sleep(0.002)
    player = kind(comm, matrix, **contender.settings)
    with player.session(), warnings.catch_warnings(record=True) as caught:
        if vectors is None:
            return
        warnings.simplefilter("always")
        trial = Trial(job, player, vectors, Ranks(pids))
        for day in job["days"]:
            run = trial.run(day)
            record(folder, run | {"warnings": sorted({str(warning.message) for warning in caught})})


if __name__ == "__main__":
    run_or_abort(main)
