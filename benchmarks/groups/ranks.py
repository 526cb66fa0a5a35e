"""One launch on emulated hosts: a rehearsal, and then each variant in turn. Runs on every rank.

The argument is a folder with the operands and a `job.json`. Rank 0 appends each run to `runs` as JSON.
"""

import json
import os
import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

import h5py
import numpy as np
from mpi4py import MPI

import hpcbpx
from benchmarks.network import Traffic
from hpcbpx.engine.groups.product import FileUse
from hpcbpx.host.cgroups import read_table

_SETTLE_SECONDS = 0.3


def _set_shares(folder: Path, shares: list[float]) -> None:
    (folder / "shares.new").write_text(",".join(map(str, [1, *shares])))
    (folder / "shares.new").replace(folder / "shares")
    time.sleep(_SETTLE_SECONDS)


def _memory(pids: list[int], key: str) -> np.ndarray:
    return np.array([read_table(Path(f"/proc/{pid}/status"))[key] for pid in pids])


def _moved() -> np.ndarray:
    """This process's bytes over its host's link, and to and from files."""
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return np.array([sum(Traffic.of(os.getpid())), int(counts["rchar"]) + int(counts["wchar"])])


def _multiply(cluster: hpcbpx.Cluster, folder: Path, prefix: str, variant: dict[str, Any]) -> None:
    operands = (folder / f"{prefix}{name}.npy" for name in "AB")
    # Only the command has --read-on.
    with mock.patch("hpcbpx.api.products.FileUse", return_value=FileUse(variant["read_on"])):
        cluster.multiply(*operands, out=folder / "C.h5", groups=variant["groups"], tolerate=1)


def _is_right(folder: Path) -> bool:
    with h5py.File(folder / "C.h5") as file:
        return bool(np.abs(file["C"][...] - np.load(folder / "C.npy")).max() < 1e-9)


def _measure(cluster: hpcbpx.Cluster, folder: Path, job: dict[str, Any], pids: list[int]) -> None:
    for variant in job["variants"]:
        _multiply(cluster, folder, "small-", variant)
        (folder / "C.h5").unlink()
    idle = _memory(pids, "VmRSS")
    for variant in job["variants"] * job["repeats"]:
        for pid in pids:
            Path(f"/proc/{pid}/clear_refs").write_text("5")  # resets the peak
        os.sync()
        _set_shares(folder, variant["shares"])
        before, start = _moved(), time.perf_counter()
        _multiply(cluster, folder, "", variant)
        seconds, (link, files) = time.perf_counter() - start, _moved() - before
        peaks, report = _memory(pids, "VmHWM") - idle, cluster.report
        _set_shares(folder, [1] * len(variant["shares"]))
        masters = [group["master"] for group in report.get("group_details", [{"master": 0}])]
        run = {
            "variant": variant["name"],
            "seconds": seconds,
            "right": _is_right(folder),
            "rank_0_link_bytes": int(link),
            "rank_0_file_bytes": int(files),
            "rank_0_memory": int(peaks[0]),
            "master_memory": int(peaks[masters].max()),
            "master_replies": report["messages"] / report["groups"],
            "report": report,
        }
        (folder / "C.h5").unlink()
        with (folder / "runs").open("a") as runs:
            print(json.dumps(run), file=runs)


def main() -> None:
    folder, comm = Path(sys.argv[1]), MPI.COMM_WORLD
    pids = comm.gather(os.getpid())
    with hpcbpx.Cluster(comm, ranks_per_node=1) as cluster:
        if cluster is not None:
            _measure(cluster, folder, json.loads((folder / "job.json").read_text()), pids)


if __name__ == "__main__":
    main()
