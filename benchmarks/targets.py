"""What hpcbpx aims for, as ratios of median times within one output folder."""

from dataclasses import dataclass

from benchmarks.cases import THROTTLED_DAYS, UNTHROTTLED
from benchmarks.results import Cell, Results

LIMIT = "the limit"


@dataclass(frozen=True)
class Target:
    """Our time is at most `factor` times the rival's; or, with `faster`, at most 1/`factor` of it."""

    shape: str
    day: str
    rival: str
    factor: float
    faster: bool = False
    ours: str = "hpcbpx"
    rival_shape: str = ""

    @property
    def cells(self) -> list[Cell]:
        rival = [] if self.rival == LIMIT else [Cell(self.rival_shape or self.shape, self.day, self.rival)]
        return [Cell(self.shape, self.day, self.ours), *rival]

    def describe(self) -> str:
        rival = f"{self.rival} on {self.rival_shape}" if self.rival_shape else self.rival
        if self.faster:
            return f"{self.ours} at least {self.factor:g}× faster than {rival}"
        return f"{self.ours} at most {self.factor:.2f}× {rival}"

    def judge(self, results: Results) -> tuple[str, float | None]:
        """Return `met`, `missed` or `not measured`, and the ratio where there is one."""
        ours, *rivals = (results.summary(*cell) for cell in self.cells)
        if ours is None or ours.status == "skipped":
            return "not measured", None
        if ours.status != "ok":
            return "missed", None
        if not rivals:
            seconds, exact = results.limit(self.shape, self.day, self.ours), True
        elif rivals[0] and rivals[0].status in ("ok", "cut off"):
            exact = rivals[0].status == "ok"
            seconds = rivals[0].median if exact else rivals[0].best
        else:
            seconds = None
        if seconds is None:
            return "not measured", None
        ratio = seconds / ours.median if self.faster else ours.median / seconds
        if ratio >= self.factor if self.faster else ratio <= self.factor:
            return "met", ratio
        # A rival that was cut off is slower than its figure, so that figure cannot show a miss.
        return ("missed", ratio) if exact else ("not measured", None)


_ON_HOST = ("hpcbpx-1-rank", "hpcbpx-3-ranks")
TARGETS = (
    Target("square", "good", LIMIT, 1.25),
    Target("square", "good", "mpi-columns", 1.0),
    Target("square", "fifth", LIMIT, 1.30),
    Target("square", "fifth", "mpi-columns", 4.3, faster=True),
    Target("square", "fifth", "pylops-summa", 3.5, faster=True),
    Target("square", "fifth", "pylops-block", 3.5, faster=True),
    Target("square", "fifth", "scalapack", 3.5, faster=True),
    Target("square", "fifth", "dask", 2.0, faster=True),
    Target("square", "frozen", LIMIT, 1.30),
    Target("square", "mixed", LIMIT, 1.30),
    *(Target("square", day, "dynamic", 1.05) for day in THROTTLED_DAYS),
    Target("deep", "good", "mpi-depth", 1.25),
    Target("gram", "good", "hpcbpx", 1.0, rival_shape="square"),
    *(
        Target(shape, UNTHROTTLED, "numpy-threaded", 1.10, ours=ours)
        for shape in ("square", "gram")
        for ours in _ON_HOST
    ),
    Target("files", UNTHROTTLED, "h5py-script", 1.15, ours="command-1-rank"),
    Target("files", UNTHROTTLED, "h5py-script", 1.15, ours="command-3-ranks"),
    Target("tiny", UNTHROTTLED, "import-script", 1.5, ours="command-3-ranks"),
)
