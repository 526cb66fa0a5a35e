"""Who takes part, on which shapes and days, with which settings, and where the data start and end."""

import importlib.util
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from benchmarks.cases import NODES, SHARED, THROTTLED_DAYS, TOLERATE, UNTHROTTLED, Shape

ONE_CORE = "numpy-one-core"
HOST_RANKS = 3
OTHER_SCHEMES = ("dynamic", "uncoded", "replication", "array", "product", "polynomial", "matdot")
PIP = "pip install -r benchmarks/requirements.txt"
CONDA = "make .venv-cosma/.ready"
CONDA_LIBRARIES = Path(__file__).resolve().parent.parent / ".venv-cosma" / "lib"
FIRST_DAYS = ("good", "fifth", "frozen")

RANK_0 = "rank 0 → rank 0"
RESIDENT = "A on the nodes, B on rank 0 → rank 0"
SPREAD = "spread → spread"
SINGLE = ("square", "small", "deep", "wide")
EVERY = (*SINGLE, "resident")


@dataclass(frozen=True)
class Contender:
    """A library with its settings, and the shapes and days on which it is measured on shared memory."""

    name: str
    player: str  # MODULE.NAME in benchmarks.players; or a key of commands.COMMANDS, timed whole
    data: str
    shapes: tuple[str, ...]
    days: tuple[str, ...] = THROTTLED_DAYS
    ranks: int = 1 + NODES
    settings: dict[str, Any] = field(default_factory=dict)
    waits_for_all: bool = False  # so that it is cut off early when a node is frozen
    blocks_in_mpi: bool = False  # so that MPI is told to sleep rather than spin
    operand_copies: float = 0  # about how many times it holds A and B, where that may not fit
    on_links: bool = False  # so that it is also measured on shaped links, on all their shapes and days
    first_only: bool = False  # so that it has no warm-up at full size on shared memory either

    @property
    def nodes(self) -> int:
        return self.ranks - 1

    def is_first(self, link: str) -> bool:
        """Return whether each timed product is the first of a launch, after only a small rehearsal."""
        return self.first_only or link != SHARED

    def missing_library(self) -> str:
        """Return how to install its library, or nothing if that is there."""
        library = self.player.partition(".")[0]
        module = {"pylops": "pylops_mpi", "dask": "distributed"}.get(library)
        if module and not importlib.util.find_spec(module):
            return f"not installed: `{PIP}`"
        if library in ("scalapack", "cosma") and not (CONDA_LIBRARIES / "cosma_native.so").exists():
            return f"not installed: `{CONDA}`, which needs micromamba and g++"
        return ""

    def obstacle(self, shape: Shape, free_bytes: int) -> str:
        """Return why it cannot run here and the remedy, or nothing."""
        if missing := self.missing_library():
            return missing
        needed = self.operand_copies * 8 * shape.depth * (shape.rows + shape.columns)
        if needed > 0.9 * free_bytes:
            return f"needs about {needed / 2**30:.0f} GiB of memory, {free_bytes / 2**30:.0f} are free"
        return ""


def _ours(name: str, scheme: str, shapes: tuple[str, ...], resident: bool = False) -> Contender:
    options = {"scheme": scheme, "tolerate": 0 if scheme == "uncoded" else TOLERATE}
    return Contender(
        name,
        "ours.OnCluster",
        RESIDENT if resident else RANK_0,
        shapes,
        settings={"ranks_per_node": 1, "resident": resident, "options": options},
        waits_for_all=scheme == "uncoded",
        on_links=name in ("hpcbpx", "dynamic"),
    )


def _first(contender: Contender) -> Contender:
    name = f"{contender.name}-first"
    return replace(contender, name=name, shapes=("square",), days=FIRST_DAYS, on_links=False, first_only=True)


def _mpi_peer(name: str, player: str, data: str, shapes: tuple[str, ...], **rest: Any) -> Contender:
    return Contender(name, player, data, shapes, waits_for_all=True, blocks_in_mpi=True, **rest)


def _on_host(name: str, player: str, data: str, shapes: tuple[str, ...], ranks: int = 1) -> Contender:
    return Contender(name, player, data, shapes, (UNTHROTTLED,), ranks)


def _pylops(kind: str) -> Contender:
    # It needs a square number of ranks: four share the CPU of the others' six.
    settings = {"kind": kind}
    return _mpi_peer(
        f"pylops-{kind}",
        "pylops.Pylops",
        SPREAD,
        EVERY,
        ranks=5,
        settings=settings,
        operand_copies=3,
        on_links=True,
    )


CONTENDERS = {
    contender.name: contender
    for contender in (
        _on_host(ONE_CORE, "local.NumPy", "memory → memory", (*EVERY, "gram")),
        _ours("hpcbpx", "mojette", (*SINGLE, "gram")),
        _mpi_peer("mpi-columns", "plain.Columns", RANK_0, SINGLE, operand_copies=5),
        _mpi_peer("mpi-depth", "plain.Depth", RANK_0, ("deep",), operand_copies=2),
        *(_ours(scheme, scheme, SINGLE) for scheme in OTHER_SCHEMES),
        _first(_ours("hpcbpx", "mojette", SINGLE)),
        _first(_ours("dynamic", "dynamic", SINGLE)),
        Contender(
            "pipeline", "pipeline.for_shape", RANK_0, (), waits_for_all=True, operand_copies=2, on_links=True
        ),
        _ours("hpcbpx-resident", "mojette", EVERY, resident=True),
        _ours("dynamic-resident", "dynamic", ("resident",), resident=True),
        _mpi_peer("mpi-resident", "plain.Columns", RESIDENT, ("resident",), settings={"resident": True}),
        _pylops("summa"),
        _pylops("block"),
        _mpi_peer("cosma", "cosma.Cosma", SPREAD, SINGLE, operand_copies=4, on_links=True),
        _mpi_peer("scalapack", "scalapack.Scalapack", SPREAD, EVERY, operand_copies=2, on_links=True),
        Contender("dask", "dask.Dask", SPREAD, EVERY, waits_for_all=True, operand_copies=2, on_links=True),
        Contender(
            "dask-replicated",
            "dask.Dask",
            "all of A and B on every node → spread",
            EVERY,
            settings={"replicated": True},
            operand_copies=NODES,
        ),
        _on_host("numpy-threaded", "local.NumPy", "memory → memory", ("square", "gram")),
        _on_host("hpcbpx-1-rank", "ours.InProcess", "memory → memory", ("square", "gram")),
        _on_host("hpcbpx-3-ranks", "ours.OnCluster", RANK_0, ("square", "gram"), HOST_RANKS),
        _on_host("h5py-script", "script", "files → synced file", ("files",)),
        _on_host("import-script", "imports", "nothing", ("tiny",), HOST_RANKS),
        _on_host("command-1-rank", "hpcbpx", "files → synced file", ("files", "tiny")),
        _on_host("command-3-ranks", "hpcbpx", "files → synced file", ("files", "tiny"), HOST_RANKS),
    )
}
