"""A report in words."""

from collections.abc import Iterator
from typing import Any

from hpcbpx.engine.report import failure_warnings

_MOST_NAMED = 8
_STATES = {
    "faulty": ("returned wrong numbers, which were replaced", True),
    "lost": ("lost", True),
    "silent": ("lost to this run, with no answer by the cut-off", False),
    "slow": ("slow", False),
}


def summarise(report: dict[str, Any]) -> Iterator[str]:
    nodes, seconds, rounds = report["nodes"], report["seconds"], report["rounds"]
    if report["resumed"] and not rounds:
        yield f"{report['output']} holds this result; no round was left to compute"
        return
    yield f"wrote {report['output']}: {report['rows']} × {report['columns']} {report['dtype']}, verified"
    phases = ", ".join(f"{name} {time:.2f}" for name, time in report["phases"].items())
    rate = "resumed" if report["resumed"] else f"{report['gflops']:.1f} GFLOP/s"
    yield f"  {seconds:.2f} s ({phases}), {rate}, {rounds} round{'s' * (rounds != 1)}"
    groups = report.get("groups", 1)
    grouped, each = (f" in {groups} groups", " in each") if groups > 1 else ("", "")
    yield (
        f"  {report['scheme']} on {nodes} node{'s' * (nodes != 1)}{grouped}, "
        f"tolerating {report['tolerate']}{each}: "
        f"{report['recovered_fraction']:.1%} of C decoded, {report['reassigned_fraction']:.1%} reassigned"
    )


def troubles(report: dict[str, Any]) -> Iterator[tuple[str, bool]]:
    """Lines that name the nodes to complain about, and whether each deserves a warning."""
    details = report["node_details"]
    for state, (words, serious) in _STATES.items():
        names = [_name(node) for node in details if node["state"] == state]
        if names:
            yield f"{'' if serious else '  '}{words}: {_listed(names)}", serious
    if replaced := [f"rank {rank}" for x in report.get("group_details", ()) for rank in x["masters"][:-1]]:
        yield f"  replaced as the master of a group: {_listed(replaced)}", False
    ranks = [
        f"rank {rank} of node {node['node']} ({node['host']})"
        for node in details
        if node["lost_ranks"] != node["ranks"]
        for rank in node["lost_ranks"]
    ]
    if ranks:
        yield f"lost: {_listed(ranks)}", True
    for line in failure_warnings(report)[:_MOST_NAMED]:
        yield line, True


def _name(node: dict[str, Any]) -> str:
    speed = f" at {node['speed']:.0%} of the typical speed" if node["state"] == "slow" else ""
    if node["state"] == "slow" and node.get("slow_link"):
        speed = f" on a slow link, at {8 * node['link_bytes_per_second'] / 1e6:,.0f} Mbit/s"
    return f"node {node['node']} ({node['host']}){speed}"


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
