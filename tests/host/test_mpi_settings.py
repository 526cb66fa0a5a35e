import os
import shutil
import tempfile
from types import SimpleNamespace

import pytest

from hpcbpx.host import mpi_settings

CELLS = "MPIR_CVAR_CH4_SHM_POSIX_IQUEUE_NUM_CELLS"


@pytest.fixture
def settings(monkeypatch):
    """The environment that results from some variables and a /dev/shm of these mebibytes."""

    def apply(variables, total, free):
        monkeypatch.setattr(os, "environ", dict(variables))
        monkeypatch.setattr(
            shutil, "disk_usage", lambda _: SimpleNamespace(total=total << 20, free=free << 20)
        )
        mpi_settings.apply_settings()
        return os.environ

    return apply


def test_queues_grow_only_where_they_leave_room(settings):
    nine = {"MPI_LOCALNRANKS": "9"}
    assert settings(nine, 1024, 1024)[CELLS] == "256"
    assert "UCX_POSIX_DIR" not in os.environ
    assert CELLS not in settings(nine, 64, 64)
    assert os.environ["UCX_POSIX_DIR"] == tempfile.gettempdir()
    assert settings(nine | {CELLS: "7"}, 1024, 1024)[CELLS] == "7"


@pytest.mark.parametrize(("host", "ranks"), [(0, 40), (1, 40), (2, 3)])
def test_slurm_tells_the_ranks_of_each_host(settings, host, ranks):
    settings({"SLURM_STEP_TASKS_PER_NODE": "40(x2),3", "SLURM_NODEID": str(host)}, 64, 1)
    assert f"for {ranks} ranks" in str(mpi_settings.lack_of_room_for_queues("MPICH 5.0"))
    assert mpi_settings.lack_of_room_for_queues("Open MPI 5.0") is None
