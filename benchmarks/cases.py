"""What is multiplied (shapes), over what (links), how the nodes fare (days), and the limit that follows."""

from dataclasses import dataclass, replace

NODES = 6
TOLERATE = 2
TOTAL_SHARE = 1.5  # cores that the workers have together on a good day, however many they are
QUICK_DIVISOR = 8
REHEARSAL = 600  # the size of the only product that comes before a launch's "first" one

SHARED = "shared"
RATES = {"1gbit": 10**9, "10gbit": 10**10}  # bits per second, each way
LINKS = {"1gbit": "1 Gbit/s", "10gbit": "10 Gbit/s", SHARED: "shared memory"}
SLOW_RATE = 10**8


@dataclass(frozen=True)
class Shape:
    """C = AᵀB with A depth × rows and B depth × columns.

    In a series, A stays and the products have 1, 2, … `columns` columns in turn.
    """

    name: str
    depth: int
    rows: int
    columns: int
    products: int = 1
    gram: bool = False

    @property
    def widths(self) -> list[int]:
        if self.products == 1:
            return [self.columns]
        return [1 + product % self.columns for product in range(self.products)]

    @property
    def is_deep(self) -> bool:
        return self.products == 1 and self.depth > 8 * max(self.rows, self.columns)

    @property
    def is_wide(self) -> bool:
        return self.columns > 8 * self.depth

    @property
    def operand_bytes(self) -> int:
        return 8 * self.depth * (self.rows + (0 if self.gram else sum(self.widths)))

    @property
    def result_bytes(self) -> int:
        """Of a Gram product, only the half that must travel."""
        return (4 if self.gram else 8) * self.rows * sum(self.widths)

    def describe(self) -> str:
        a = f"{self.depth:,} × {self.rows:,}"
        if self.products > 1:
            return f"{self.products} products of a resident A, {a}, with 1 to {self.columns} columns"
        if self.gram:
            return f"AᵀA, A is {a}"
        return f"A and B are {a}" if self.rows == self.columns else f"A is {a}, B has {self.columns:,}"

    def shrunk(self) -> "Shape":
        """Return the size for smoke tests, whose times mean nothing."""
        depth, rows, columns = (size // QUICK_DIVISOR for size in (self.depth, self.rows, self.columns))
        if self.products > 1:
            return replace(self, depth=depth, rows=rows, products=self.columns)
        return replace(self, depth=depth, rows=rows, columns=columns)


SHAPES = {
    shape.name: shape
    for shape in (
        Shape("square", 6144, 6144, 6144),
        Shape("small", 2048, 2048, 2048),
        Shape("deep", 500_000, 500, 500),
        Shape("wide", 500, 12_000, 12_000),
        Shape("resident", 6144, 6144, 16, products=100),
        Shape("gram", 6144, 6144, 6144, gram=True),
        Shape("files", 6144, 6144, 6144),
        Shape("tiny", 64, 64, 64),
    )
}

# In the order in which a launch runs them. Frozen is last: a contender may give the node up for good.
DAYS = {
    "good": "no straggler",
    "mixed": "all between 0.7 and 1",
    "half": "one node at 1/2",
    "fifth": "one node at 1/5",
    "two-fifths": "two nodes at 1/5",
    "moving": "a moving straggler at 1/5",
    "slow-link": "one link at 100 Mbit/s",
    "frozen": "one node frozen",
    "unthrottled": "one host, no throttle",
}
UNTHROTTLED = "unthrottled"
THROTTLED_DAYS = tuple(day for day in DAYS if day not in (UNTHROTTLED, "slow-link"))  # on shared memory
LINK_DAYS = ("good", "fifth", "slow-link", "frozen")
LINK_SHAPES = ("square", "deep", "wide", "gram")
_STRAGGLERS: dict[str, dict[int, float]] = {
    "good": {},
    "slow-link": {},
    "half": {1: 0.5},
    "fifth": {1: 0.2},
    "two-fifths": {1: 0.2, 3: 0.2},
    "frozen": {1: 0.0},
}


def shares(day: str, nodes: int, moves: int = 0) -> list[float]:
    """Return each node's fraction of a core, after the moving straggler has moved `moves` times."""
    if day == "mixed":
        speeds = {node: 0.7 + 0.3 * node / (nodes - 1) for node in range(nodes)}
    elif day == "moving":
        speeds = {(1 + moves) % nodes: 0.2}
    else:
        speeds = _STRAGGLERS[day]
    return [speeds.get(node, 1.0) * TOTAL_SHARE / nodes for node in range(nodes)]


def rates(link: str, day: str, nodes: int) -> list[int]:
    """Return the bits per second of each host's link, rank 0's first."""
    return [SLOW_RATE if (day, rank) == ("slow-link", 2) else RATES[link] for rank in range(1 + nodes)]


def link_seconds(count: int, link: str) -> float:
    """Return how long so many bytes occupy a link."""
    return 0.0 if link == SHARED else 8 * count / RATES[link]


def limit(one_core_seconds: float, day: str, nodes: int) -> float:
    """Return the time of a product that turns all the workers' CPU into NumPy's GEMM."""
    return one_core_seconds / sum(shares(day, nodes))


def move_period(limit_seconds: float) -> float:
    """Return how long the moving straggler stays on a node.

    It visits about half of the nodes: a full tour would slow all alike, which is a good day again.
    """
    return max(limit_seconds / 3, 0.05)


def cutoff(expected_seconds: float, hopeless: bool) -> float:
    """Return when to give up on a product; early if it waits for a node that is frozen."""
    return 2 * expected_seconds + 1 if hopeless else 12 * expected_seconds + 20


def expected(one_core_seconds: float, shape: Shape, day: str, link: str, nodes: int) -> float:
    """Return a rough time for a product whose arithmetic and transfers do not overlap."""
    return limit(one_core_seconds, day, nodes) + link_seconds(shape.operand_bytes + shape.result_bytes, link)
