"""The report of a product with an encoded matrix. It has the keys of any other product's, and `resident`."""

from collections.abc import Callable
from typing import Any

from hpcbpx.engine.report import failure_warnings, make_report
from hpcbpx.engine.tally import Tally
from hpcbpx.plan.work import Shape
from hpcbpx.resident.health import Standing
from hpcbpx.resident.store import Store
from hpcbpx.scheduler.states import NodeState


def report_later(
    store: Store, shape: Shape, tally: Tally, began: float, warnings: list[str]
) -> Callable[[], dict[str, Any]]:
    """Copy what a later product could change, and build the report only when it is read."""
    health, sections = store.health, store.sections.copy()
    seconds, failures = health.coordinator.link.now() - began, health.failures.copy()
    standings = dict(zip(health.ranks, health.standings(), strict=True))

    def state_of(node: dict[str, Any]) -> NodeState:
        ranks = [rank for rank in node["ranks"] if standings[rank] is not Standing.OUT]
        if node["state"] == NodeState.FAULTY.value:
            return NodeState.FAULTY
        if len(node["failures"]) == len(node["ranks"]):
            return NodeState.LOST
        if ranks and all(map(health.is_slow, ranks)):
            return NodeState.SLOW
        if all(standings[rank] is Standing.BEHIND for rank in ranks):
            return NodeState.SILENT
        return NodeState.OK if node["speed"] else NodeState.IDLE

    def make() -> dict[str, Any]:
        report = make_report(health.coordinator.scheduler.state, store.setting, shape, tally, began, seconds)
        for node in report["node_details"]:
            known = {failure["rank"] for failure in node["failures"]}
            ranks = [rank for rank in node["ranks"] if rank in failures and rank not in known]
            node["failures"] += [{"rank": rank, "traceback": failures[rank]} for rank in ranks]
            node["state"] = state_of(node).value
        up = {store.node_of[rank] for rank, standing in standings.items() if standing < Standing.BEHIND}
        up |= {node["node"] for node in report["node_details"] if node["state"] == NodeState.SLOW.value}
        return report | {
            "code": sections[0].section.coding.name if sections else "none",
            "phases": {"read": 0.0, "multiply": seconds, "write": 0.0},
            "warnings": warnings + failure_warnings(report),
            "resident": {
                "bytes_on_nodes": sum(stored.room.size for stored in sections),
                "fraction": sections[-1].section.vectors.stop / store.count if sections else 0.0,
                "tolerate": max(min((stored.tolerance(up) for stored in sections), default=0), 0),
            },
        }

    return make
