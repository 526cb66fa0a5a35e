"""Faults of the groups' masters and files. `hpcbpx run` starts it on five ranks, in an empty directory.

There are two groups of one node each: ranks 1 and 2, and ranks 3 and 4. Rank 0 arms a fault with a file.
"""

import contextlib
import errno
import os
import signal
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import hpcbpx
from hpcbpx.io import places
from hpcbpx.io.result import ResultFile
from tests.faults.jobs import is_product
from tests.groups.common import accepted, read, stored

HOME = Path.cwd()
_MANY_PRODUCTS = 25  # enough that messages for a dead rank would take all of MPICH's buffers
A, B = np.random.default_rng(0).standard_normal((2, 100, 400))


def sabotage_writes(rank):
    """The fault strikes after the writer's last check, and a writer that thaws writes NaN."""
    write_at = places.write_at

    def write(descriptor, position, data):
        if not (armed := HOME / f"fault-{rank}").exists():
            return write_at(descriptor, position, data)
        fault = armed.read_text()
        armed.unlink()
        if fault == "EIO":
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        os.kill(os.getpid(), signal.Signals[fault])
        write_at(descriptor, position, memoryview(b"\xff" * len(data)))
        (HOME / f"scribbled-{rank}").touch()

    places.write_at = write


def arm(rank, fault):
    (HOME / f"fault-{rank}").write_text(fault)


def thaw(rank):
    os.kill(int((HOME / f"pid-{rank}").read_text()), signal.SIGCONT)
    while not (HOME / f"scribbled-{rank}").exists():
        time.sleep(0.01)


def masters(cluster):
    return [group["masters"] for group in cluster.report["group_details"]]


def a_group_that_cannot_write_sends_its_tiles(cluster):
    for rank in (1, 3):
        arm(rank, "EIO")
    with pytest.warns(UserWarning, match="cannot write the result, so its tiles go through rank 0"):
        cluster.multiply("a.h5", "b.h5", out="sent.h5")
    assert is_product(read("sent.h5"), A, B)
    for path in HOME.glob("fault-*"):
        path.unlink()


def a_file_of_the_same_name_is_not_read(cluster):
    """This name means another file on ranks 3 and 4, which work elsewhere. Its size and time are alike."""
    status = os.stat("a.h5")
    os.utime(stored("elsewhere/a.h5", -A), ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.warns(UserWarning, match="group 1 does not see the operands"):
        c = cluster.multiply("/proc/self/cwd/a.h5", "b.h5", straggle={0: 0})
    assert is_product(c, A, B)
    assert [group["read_on"] for group in cluster.report["group_details"]] == ["nodes", "master"]


@contextlib.contextmanager
def broken_off_after(method):
    original = getattr(ResultFile, method)

    def once(*arguments):
        original(*arguments)
        raise TimeoutError

    with mock.patch.object(ResultFile, method, once), pytest.raises(TimeoutError):
        yield


def resuming_takes_any_number_of_groups(cluster):
    for first, method, second in [(2, "accept", 1), (1, "write", 2), (2, "accept", 2)]:
        job = {"out": f"resumed-{first}-{second}.h5", "resume": True}
        with broken_off_after(method):
            cluster.multiply("a.h5", "b.h5", groups=first, memory="2M" if first == 1 else None, **job)
        cluster.multiply("a.h5", "b.h5", groups=second, **job)
        assert is_product(read(job["out"]), A, B)
        assert cluster.report["resumed"]
        assert cluster.report["multiplications"] > 0
        if second > 1:
            assert sum(np.ptp(tile["rows"]) * np.ptp(tile["columns"]) for tile in accepted(cluster)) < 400**2


def a_split_depth_is_resumed(cluster):
    x = np.random.default_rng(1).standard_normal((30_000, 5))
    with broken_off_after("save"):
        cluster.multiply(stored("x.h5", x), "x.h5", out="deep.h5", groups=1, memory="2M")
    cluster.multiply("x.h5", "x.h5", out="deep.h5", resume=True)
    assert is_product(read("deep.h5"), x, x)
    assert min(tile["depth"][0] for tile in accepted(cluster)) > 0


def writers_that_thaw_change_nothing(cluster):
    """One thaws just before the result is published, and one after."""
    publish = ResultFile.publish
    for rank in (1, 3):
        arm(rank, "SIGSTOP")
    with mock.patch.object(ResultFile, "publish", lambda *arguments: thaw(1) or publish(*arguments)):
        cluster.multiply("a.h5", "b.h5", out="c.h5")
    assert max(map(len, masters(cluster))) > 1
    assert "lost" in {tile["outcome"] for tile in cluster.report["tile_details"]}
    assert is_product(published := read("c.h5"), A, B)
    thaw(3)
    assert np.array_equal(read("c.h5"), published)


def groups_go_on_without_killed_masters(cluster):
    for rank in (1, 3):
        arm(rank, "SIGKILL")
    cluster.multiply("a.h5", "b.h5", out="d.h5")
    assert is_product(read("d.h5"), A, B)
    stored("small.h5", small := A[:9, :40])
    for _ in range(_MANY_PRODUCTS):
        assert is_product(cluster.multiply("small.h5", "small.h5"), small, small)
    assert {ranks[-1] for ranks in masters(cluster)} & {2, 4}


CASES = [
    a_group_that_cannot_write_sends_its_tiles,
    a_file_of_the_same_name_is_not_read,
    resuming_takes_any_number_of_groups,
    a_split_depth_is_resumed,
    writers_that_thaw_change_nothing,
    groups_go_on_without_killed_masters,
]

if __name__ == "__main__":
    from mpi4py import MPI

    warnings.simplefilter("error", UserWarning)
    (HOME / f"pid-{(rank := MPI.COMM_WORLD.rank)}").write_text(str(os.getpid()))
    (HOME / "elsewhere").mkdir(exist_ok=True)
    if rank:
        sabotage_writes(rank)
        os.chdir("elsewhere" if rank > 2 else ".")
    else:
        stored("a.h5", A), stored("b.h5", B)
    with hpcbpx.Cluster(ranks_per_node=2, groups=2) as cluster:
        for case in CASES if cluster else ():
            case(cluster)
            print(case.__name__, flush=True)
