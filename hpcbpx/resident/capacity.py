"""How much of a matrix fits on the nodes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hpcbpx.plan.rounds import Budget
from hpcbpx.resident import settings
from hpcbpx.resident.layout import Geometry, Section

_ALIGNMENT = 64
_HALVINGS = 8  # finds the part that fits to within 0.4%


def room_in(budget: Budget) -> int:
    """The bytes of one node that a resident matrix may take."""
    for_libraries = min(budget.node * settings.LIBRARY_SHARE, settings.LIBRARY_BYTES)
    return int(min(budget.node - for_libraries, budget.window * (1 - settings.FREE_SHARE)))


def budget_for(room: int) -> int:
    """The least budget of a node that leaves this much room."""
    with_libraries = min(room / (1 - settings.LIBRARY_SHARE), room + settings.LIBRARY_BYTES)
    return int(max(with_libraries, room / (1 - settings.FREE_SHARE))) + 1


@dataclass(frozen=True)
class Staging:
    """Room on each node for the lines that it is about to encode."""

    slots: int
    slot_bytes: int

    @property
    def size(self) -> int:
        return self.slots * self.slot_bytes

    @classmethod
    def of(cls, sections: Sequence[Section], vector_bytes: int, room: int) -> "Staging":
        """For two stripes, so that one arrives while the other is encoded; with little room, for one."""
        coded = [section for section in sections if section.coding.tolerate]
        k = max((section.coding.k for section in coded), default=0)
        slot_bytes = max((section.longest_line for section in coded), default=0) * vector_bytes
        generous = cls(2 * k + 2, slot_bytes)
        return generous if generous.size <= room * settings.FREE_SHARE else cls(k + 1, slot_bytes)


def fullest_node(sections: Iterable[Section], vector_bytes: int) -> int:
    sizes: Counter[int] = Counter()
    for section in sections:
        sizes.update({node: rows * vector_bytes + _ALIGNMENT for node, rows in section.rows.items()})
    return max(sizes.values(), default=0)


def need_of(sections: Sequence[Section], vector_bytes: int, room: int) -> int:
    return fullest_node(sections, vector_bytes) + Staging.of(sections, vector_bytes, room).size + _ALIGNMENT


def lay_out(geometry: Geometry, count: int, nodes: Sequence[int], tolerate: int) -> list[Section]:
    """The sections of the first `count` vectors."""
    parts = geometry.cut_into_sections(count, len(nodes), tolerate)
    return [geometry.section(vectors, nodes, tolerate) for vectors in parts]


def what_fits(
    geometry: Geometry, whole: list[Section], nodes: Sequence[int], tolerate: int, room: int
) -> list[Section]:
    """The sections of as many leading vectors as fit. If that is not all, room is left to send the others."""
    if not whole or need_of(whole, geometry.vector_bytes, room) <= room:
        return whole
    fitting: list[Section] = []
    low, high = 0, whole[-1].vectors.stop
    for _ in range(_HALVINGS):
        sections = lay_out(geometry, middle := (low + high) // 2, nodes, tolerate)
        if need_of(sections, geometry.vector_bytes, room) <= room * (1 - settings.FREE_SHARE):
            fitting, low = sections, middle
        else:
            high = middle
    return fitting
