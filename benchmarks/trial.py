"""One launch: one contender, one shape, a warm-up or a rehearsal, and then each day. Runs on every rank.

The argument is a folder with a `job.json`. Rank 0 sets the throttle's shares through `shares`, holds
the clock, checks each result and appends it to `runs` as a line of JSON.
"""

import ctypes
import importlib
import itertools
import json
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from benchmarks import cases
from benchmarks.contenders import Contender
from benchmarks.network import Traffic
from benchmarks.operands import Answers, Operands, verdict
from benchmarks.players.base import Player
from benchmarks.stopwatch import Stopwatch

SETTLE = 0.03  # the throttle reads its file every 5 ms
WARM_UPS = 3
WARM_UP_SECONDS = 1.5  # no further warm-up begins after this long


def cpu_seconds(pid: int) -> float:
    clock = ctypes.c_int()
    if ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        return 0.0  # the rank has ended
    return time.clock_gettime(clock.value)


class Trial:
    def __init__(
        self, folder: Path, contender: Contender, link: str, player: Player, pids: list[int]
    ) -> None:
        self.folder, self.contender, self.player, self.pids = folder, contender, player, pids
        self.link, self.answers = link, Answers(player.operands)

    def set_shares(self, shares: list[float]) -> None:
        draft = self.folder / "shares.new"
        draft.write_text(",".join(map(str, [1, *shares])))
        draft.replace(self.folder / "shares")

    @contextmanager
    def throttled(self, day: str, limit: float, cutoff: float) -> Iterator[None]:
        """Throttle for one day. At the cutoff all ranks are set free, or a launch of one product is ended."""
        nodes, over = self.contender.nodes, threading.Event()
        period = cases.move_period(limit) if day == "moving" else cutoff

        def keep() -> None:
            end = time.perf_counter() + cutoff
            for moves in itertools.count(1):
                if over.wait(min(period, end - time.perf_counter())) or time.perf_counter() >= end:
                    break
                self.set_shares(cases.shares(day, nodes, moves))
            self.set_shares([1] * nodes)
            if self.contender.is_first(self.link) and not over.is_set():
                record(self.folder, {"day": day, "status": "cut off", "seconds": cutoff})
                MPI.COMM_WORLD.Abort(1)

        self.set_shares(cases.shares(day, nodes))
        time.sleep(SETTLE)
        keeper = threading.Thread(target=keep)
        keeper.start()
        try:
            yield
        finally:
            over.set()
            keeper.join()

    def traffic(self) -> np.ndarray:
        return np.array([Traffic.of(pid) for pid in self.pids if self.link != cases.SHARED])

    def timed_products(self) -> dict[str, Any]:
        carried = self.traffic()
        before = [cpu_seconds(pid) for pid in self.pids]
        counted = self.player.stopwatch.totals()
        times = [time.perf_counter()]
        for product in range(self.player.shape.products):
            self.player.multiply(product)
            times.append(time.perf_counter())
        used = [max(0.0, cpu_seconds(pid) - start) for pid, start in zip(self.pids, before, strict=True)]
        run = {"seconds": times[-1] - times[0], "rank0_cpu": used[0], "worker_cpu": used[1:]}
        run |= {name: total - counted[name] for name, total in self.player.stopwatch.totals().items()}
        if carried.size:
            run["sent"], run["received"] = (self.traffic() - carried).T.tolist()
        if len(times) > 2:
            run["latencies"] = [end - start for start, end in itertools.pairwise(times)]
        return run

    def worst_error(self) -> float:
        products = range(self.player.shape.products)
        return max(self.answers.error(product, self.player.probe(product)) for product in products)

    def warm_up(self) -> float:
        """Multiply at full size, unless a first product is to be timed. Return the best time, or 0."""
        if self.contender.is_first(self.link):
            self.player.rehearse()
            return 0.0
        times: list[float] = []
        while len(times) < WARM_UPS and sum(times) < WARM_UP_SECONDS:
            self.player.prepare()
            times.append(self.timed_products()["seconds"])
            self.worst_error()
        return min(times)

    def run_day(self, day: str, one_core_seconds: float, warm_up_seconds: float) -> dict[str, Any]:
        self.player.prepare()
        if day == cases.UNTHROTTLED:
            run = self.timed_products()
        else:
            nodes = self.contender.nodes
            limit = cases.limit(one_core_seconds, day, nodes)
            expected = cases.expected(one_core_seconds, self.player.shape, day, self.link, nodes)
            expected = max(expected, 1.5 * warm_up_seconds)  # where copying outweighs arithmetic
            cutoff = cases.cutoff(expected, day == "frozen" and self.contender.waits_for_all)
            with self.throttled(day, limit, cutoff):
                run = self.timed_products()
            if run["seconds"] >= cutoff:
                run = {"status": "cut off", "seconds": cutoff}
        run |= {"warm_up_seconds": warm_up_seconds, **self.player.details()}
        checked = verdict(self.worst_error())
        return checked | run if checked["status"] == "ok" else run | checked


def main(folder: Path) -> None:
    job = json.loads((folder / "job.json").read_text())
    comm, contender = MPI.COMM_WORLD, Contender(**job["contender"])
    pids = comm.allgather(os.getpid())
    module, name = contender.player.split(".")
    kind = getattr(importlib.import_module(f"benchmarks.players.{module}"), name)
    player = kind(comm, Operands(cases.Shape(**job["shape"])), **contender.settings)
    player.stopwatch = Stopwatch(folder / "stopwatch", comm.rank, comm.size)
    with player.session():
        if comm.rank:
            return
        trial = Trial(folder, contender, job["link"], player, pids)
        warm_up_seconds = trial.warm_up()
        for day in job["days"]:
            record(folder, {"day": day} | trial.run_day(day, job["one_core_seconds"], warm_up_seconds))


def record(folder: Path, run: dict[str, Any]) -> None:
    with (folder / "runs").open("a") as runs:
        print(json.dumps(run), file=runs)


def run_or_abort(main: Callable[[Path], None]) -> None:
    """Run a rank's part on the folder that the command line names. An exception ends all ranks."""
    try:
        main(Path(sys.argv[1]))
    except Exception:
        failure = traceback.format_exc()
        print(failure, file=sys.stderr, flush=True)
        with Path(sys.argv[1], "failures").open("a") as failures:
            print(failure.splitlines()[-1], file=failures)
        MPI.COMM_WORLD.Abort(1)


if __name__ == "__main__":
    run_or_abort(main)
