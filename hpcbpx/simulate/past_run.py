"""Read what `--report` wrote."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcbpx.engine.report import LARGEST_REPORT
from hpcbpx.errors import InputError
from hpcbpx.sizes import format_size

NEWEST_VERSION = 1
KINDS = ("data", "parity", "reassigned", "encode", "cancelled")
OUTCOMES = ("accepted", "dropped", "lost")


@dataclass(frozen=True)
class PastNode:
    """One node, as a stored report describes it."""

    host: str
    ranks: tuple[int, ...]
    state: str
    speed: float
    """Over that of the typical node; 0 if it never answered."""
    gflops_per_rank: float
    slow_link: float | None = None
    """Its link's bytes per second, if that was slow."""


@dataclass(frozen=True)
class Span:
    """One entry of a stored timeline."""

    node: int
    rank: int
    kind: str
    start: float
    end: float


@dataclass(frozen=True)
class PastAttempt:
    """One group's go at one tile."""

    group: int
    outcome: str
    start: float
    end: float


@dataclass(frozen=True)
class PastRun:
    """What a timeline needs of a stored report."""

    scheme: str
    tolerate: int
    seconds: float
    recovered_fraction: float
    reassigned_fraction: float
    nodes: list[PastNode]
    cutoffs: list[float]
    spans: list[Span]
    groups: list[tuple[int, ...]]
    """The nodes of each. Like `attempts`, it is empty where one master steered all."""
    attempts: list[PastAttempt]


def read_report(path: Path) -> PastRun:
    remedy = "give a file that 'hpcbpx multiply --report' wrote"
    try:
        with path.open("rb") as file:
            # An operand that is named by mistake may be larger than memory.
            start = file.read(64)
            text = start + file.read(LARGEST_REPORT) if b"{" in start else b"null"
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}; {remedy}") from None
    if len(text) > LARGEST_REPORT:
        raise InputError(
            f"{path} is over the limit of {format_size(LARGEST_REPORT)}, so it is not a report; {remedy}"
        )
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not JSON, or is cut short; {remedy}") from None
    if not isinstance(stored, dict) or type(stored.get("format_version")) is not int:
        raise InputError(f"{path} is not a report; {remedy}")
    if stored["format_version"] > NEWEST_VERSION:
        raise InputError(
            f"{path} has format version {stored['format_version']}, and this hpcbpx reads up to "
            f"{NEWEST_VERSION}; upgrade hpcbpx"
        )
    try:
        return _checked(stored)
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}; {remedy}") from None


def _checked(stored: dict[str, Any]) -> PastRun:
    nodes = [
        PastNode(
            _field(node, "host", str),
            tuple(_typed(rank, "ranks", int) for rank in _field(node, "ranks", list)),
            _field(node, "state", str),
            _field(node, "speed", float),
            _field(node, "gflops_per_rank", float),
            _field(node, "link_bytes_per_second", float) if node.get("slow_link") else None,
        )
        for node in _field(stored, "node_details", list)
    ]
    if not nodes or not all(node.ranks for node in nodes):
        raise ValueError("it lacks nodes or their ranks")
    spans = [
        Span(
            _field(span, "node", int),
            _field(span, "rank", int),
            _field(span, "kind", str),
            _field(span, "start", float),
            _field(span, "end", float),
        )
        for span in _field(stored, "timeline", list)
    ]
    for span in spans:
        if span.node >= len(nodes) or span.rank not in nodes[span.node].ranks:
            raise ValueError(f"the timeline names rank {span.rank} of node {span.node}, which took no part")
        if span.kind not in KINDS:
            raise ValueError(f"the timeline has work of the unknown kind {span.kind!r}")
    return PastRun(
        _field(stored, "scheme", str),
        _field(stored, "tolerate", int),
        _field(stored, "seconds", float),
        _field(stored, "recovered_fraction", float),
        _field(stored, "reassigned_fraction", float),
        nodes,
        [_typed(time, "cutoffs", float) for time in _field(stored, "cutoffs", list)],
        spans,
        *(_checked_groups(stored, len(nodes)) if "group_details" in stored else ([], [])),
    )


def _checked_groups(stored: dict[str, Any], nodes: int) -> tuple[list[tuple[int, ...]], list[PastAttempt]]:
    groups = [
        tuple(_typed(node, "nodes", int) for node in _field(group, "nodes", list))
        for group in _field(stored, "group_details", list)
    ]
    if not all(groups) or sorted(node for group in groups for node in group) != list(range(nodes)):
        raise ValueError("its groups are not made of its nodes")
    attempts = [
        PastAttempt(
            _field(tile, "group", int),
            _field(tile, "outcome", str),
            _field(tile, "start", float),
            _field(tile, "end", float),
        )
        for tile in _field(stored, "tile_details", list)
    ]
    for attempt in attempts:
        if attempt.group >= len(groups) or attempt.outcome not in OUTCOMES:
            raise ValueError(f"a tile of group {attempt.group} cannot be {attempt.outcome!r:.40}")
    return groups, attempts


def _field(record: object, name: str, kind: type) -> Any:
    if not isinstance(record, dict) or name not in record:
        raise ValueError(f"{name!r} is missing")
    return _typed(record[name], name, kind)


def _typed(value: Any, name: str, kind: type) -> Any:
    fits = type(value) in ((int, float) if kind is float else (kind,))
    if not fits or (kind in (int, float) and not 0 <= value < 1e15):
        raise ValueError(f"{name!r} cannot be {value!r:.40}")
    return value
