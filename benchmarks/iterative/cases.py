"""What is measured: the contenders, the rows of the benchmark, and the order of the launches."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from benchmarks.cases import NODES, QUICK_DIVISOR, TOLERATE
from benchmarks.contenders import Contender

LINK_BITS_PER_SECOND = 10**9
CODE_STORAGE = NODES / (NODES - TOLERATE)
BUDGET = "224M"
SMALLER_BUDGETS = ("168M", "144M", "112M")

SHAPES = {
    "large": (6144, 12_288),
    "small": (600, 600),
    "tall": (196_608, 384),
    "square": (4096, 4096),
    "wide": (384, 49_152),
    "odd": (1009, 997),
    "tiny": (53, 7),
}

# A launch loads A, and then runs its days in this order. Frozen is last: a node may be given up for good.
LOAD, SVDS, FROZEN_SVDS = "load", "svds", "svds-frozen"
SERIES_SECONDS = {"good": 2.0, "fifth": 4.0, "frozen": 5.0}
DAYS = (LOAD, *SERIES_SECONDS, SVDS, FROZEN_SVDS)

# Where A comes from. The third is a file too, whose matrix has a decaying spectrum.
ARRAY, FILE, DECAYING = "array", "file", "decaying"

OURS, PLAIN = "hpcbpx", "mpi"
NAPS = {"spin": 0, "yield": 0, "sleep": 0, "nap10": 10_000, "nap50": 50_000, "nap200": 200_000}
"""The ways to wait for a message, with the nanoseconds for which MPI itself sleeps between its polls.

With `yield` and `sleep` the program polls, and gives the core away or sleeps in between.
"""


def _contender(name: str, player: str, waits_for_all: bool = False, **settings: object) -> Contender:
    naps = bool(NAPS.get(str(settings.get("waiting"))))
    return Contender(name, player, "", (), settings=settings, waits_for_all=waits_for_all, blocks_in_mpi=naps)


_WAYS = {
    f"{name}-{waiting}": (player, waiting)
    for name, player, waits in (
        ("mpi-p2p", "plain.PointToPoint", NAPS),
        ("mpi-collective", "plain.Collective", NAPS),
        ("pylops", "pylops.Pylops", ("spin", "nap50", "nap200")),  # It waits inside MPI's collectives.
    )
    for waiting in waits
}
CONTENDERS = {
    contender.name: contender
    for contender in (
        _contender(OURS, "ours.Resident"),
        _contender("replication", "ours.Resident", scheme="replication"),
        *(_contender(name, player, True, waiting=waiting) for name, (player, waiting) in _WAYS.items()),
        _contender("mpi-nodes-read", "plain.PointToPoint", True, waiting="nap50"),
        _contender("mpi-rank-0-reads", "plain.PointToPoint", True, waiting="nap50", rank_0_reads=True),
        _contender("dask", "dask.Dask", True),
        _contender("dask-3-copies", "dask.Dask", copies=TOLERATE + 1),
        Contender("numpy", "local.NumPy", "", (), ranks=1),
    )
}
FASTEST_PLAIN = ("mpi-p2p-yield", "mpi-p2p-nap50")


class Cell(NamedTuple):
    """One line of results. `memory` is hpcbpx's budget, or empty for its default."""

    shape: str
    day: str
    contender: str = OURS
    source: str = ARRAY
    memory: str = ""


def _series(shape: str, days: Sequence[str], contenders: Sequence[str], memory: str = "") -> list[Cell]:
    return [Cell(shape, day, name, memory=memory) for name in contenders for day in days]


_EVERY_DAY = tuple(SERIES_SECONDS)
_PEERS = (*FASTEST_PLAIN, "pylops-nap50", "dask")
ROWS = {
    "large": [
        *_series("large", _EVERY_DAY, (OURS, *_PEERS, "dask-3-copies")),
        *_series("large", _EVERY_DAY, ["replication"], BUDGET),
    ],
    "small": _series("small", ("good", "frozen"), (OURS, *_PEERS)),
    "storage": [
        Cell(shape, LOAD, source=FILE, memory=BUDGET) if shape == "tall" else Cell(shape, LOAD)
        for shape in SHAPES
    ],
    "memory": [Cell(shape, "good", source=FILE, memory=BUDGET) for shape in ("large", "tall")],
    "shrinking": [Cell("large", "good", source=FILE, memory=size) for size in (BUDGET, *SMALLER_BUDGETS)],
    "loading": [Cell("large", LOAD, source=source) for source in (ARRAY, FILE)],
    "svds": [
        *(Cell("large", day, source=DECAYING) for day in (SVDS, FROZEN_SVDS)),
        *(Cell("large", SVDS, name, DECAYING) for name in ("mpi-nodes-read", "mpi-rank-0-reads", "numpy")),
    ],
    "tuning": [*_series("large", ("good", "fifth"), list(_WAYS)), *_series("small", ["good"], list(_WAYS))],
}
USUAL_ROWS = [row for row in ROWS if row != "tuning"]


def family(contender: str) -> str:
    """Return the name by which a contender is selected: an MPI peer's variants share one."""
    library = contender.partition("-")[0]
    return library if library in (PLAIN, "pylops") else contender


def size(shape: str, quick: bool) -> tuple[int, int]:
    rows, columns = (max(side // QUICK_DIVISOR, 7) if quick else side for side in SHAPES[shape])
    return rows, columns


def select(
    rows: Sequence[str], shapes: Collection[str], days: Collection[str], contenders: Collection[str]
) -> list[Cell]:
    cells = dict.fromkeys(cell for row in rows for cell in ROWS[row])
    return [
        cell
        for cell in cells
        if cell.shape in shapes and cell.day in days and family(cell.contender) in contenders
    ]


def launches(cells: Sequence[Cell], repeats: int) -> Iterator[list[Cell]]:
    """Yield the cells of each launch, the load first. Every other repeat goes backwards."""
    groups: dict[tuple[Cell, str], set[Cell]] = {}
    for cell in cells:
        load = cell._replace(day=LOAD)
        # hpcbpx remembers a slow node, which would flatter it when that node then freezes.
        alone = cell.day in (SVDS, FROZEN_SVDS) or (cell.contender, cell.day) == (OURS, "fifth")
        groups.setdefault((load, cell.day if alone else ""), {load}).add(cell)
    ordered = [sorted(group, key=lambda cell: DAYS.index(cell.day)) for group in groups.values()]
    for repeat in range(repeats):
        yield from reversed(ordered) if repeat % 2 else ordered
