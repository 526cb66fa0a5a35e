"""What hpcbpx aims for, as ratios of medians within one output folder."""

from dataclasses import dataclass

from benchmarks.cases import DAYS, LINK_DAYS, RATES, SHARED, THROTTLED_DAYS, UNTHROTTLED
from benchmarks.contenders import FIRST_DAYS
from benchmarks.results import Cell, Results

LIMIT = "the limit"
OPERANDS = "the operands' bytes"


@dataclass(frozen=True)
class Target:
    """Our time is at most `factor` times the rival's; or, with `faster`, at most 1/`factor` of it.

    With OPERANDS as the rival, the bytes that rank 0 sends take the place of our time.
    """

    shape: str
    day: str
    rival: str
    factor: float
    faster: bool = False
    ours: str = "hpcbpx"
    rival_shape: str = ""
    rival_day: str = ""
    link: str = SHARED

    @property
    def cells(self) -> list[Cell]:
        ours = Cell(self.shape, self.day, self.ours, self.link)
        if self.rival in (LIMIT, OPERANDS):
            return [ours]
        return [ours, Cell(self.rival_shape or self.shape, self.rival_day or self.day, self.rival, self.link)]

    def describe(self) -> str:
        rival = f"{self.rival} on {self.rival_shape}" if self.rival_shape else self.rival
        if self.rival_day:
            rival += f" with {DAYS[self.rival_day]}"
        if self.rival == OPERANDS:
            return f"{self.ours}'s master sends at most {self.factor:.2f}× {rival}"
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
        if self.rival == OPERANDS:
            sent = ours.bytes_by_host("sent")[0] / results.shape(self.shape).operand_bytes
            return "met" if sent <= self.factor else "missed", sent
        if not rivals:
            seconds, exact = results.limit(*self.cells[0]), True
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
_BAD_LINK_DAYS = [day for day in LINK_DAYS if day != "good"]
TARGETS = (
    Target("square", "good", "pipeline", 0.95, link="1gbit"),
    *(Target("square", day, "pipeline", 1.15, rival_day="good", link="1gbit") for day in _BAD_LINK_DAYS),
    Target("square", "good", OPERANDS, 1.15, link="1gbit"),
    *(Target("square", day, OPERANDS, 1.35, link="1gbit") for day in _BAD_LINK_DAYS),
    *(Target("square", day, "dynamic", 1.03, link=link) for link in RATES for day in LINK_DAYS),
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
    *(Target("square", day, "dynamic", 1.03) for day in THROTTLED_DAYS),
    *(
        Target("square", day, LIMIT, 1.25 if day == "good" else 1.30, ours="hpcbpx-first")
        for day in FIRST_DAYS
    ),
    *(Target("square", day, "dynamic-first", 1.03, ours="hpcbpx-first") for day in FIRST_DAYS),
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
