"""The report of one product, as plain JSON values. docs/command.md lists the keys."""

import statistics
from typing import Any

from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.setting import Setting
from hpcbpx.plan.work import Role, Shape
from hpcbpx.scheduler.round import Tally
from hpcbpx.version import __version__

FORMAT_VERSION = 1
_SLOW = 0.6


def make_report(
    coordinator: Coordinator, setting: Setting, shape: Shape, tally: Tally, began: float, seconds: float
) -> dict[str, Any]:
    volume = sum(tally.volume.values()) or 1
    return {
        "format_version": FORMAT_VERSION,
        "hpcbpx_version": __version__,
        "scheme": setting.scheme.name,
        "nodes": len(setting.nodes),
        "tolerate": setting.scheme.tolerate,
        "depth": shape.depth,
        "rows": shape.rows,
        "columns": shape.columns,
        "dtype": setting.problem.arithmetic.result_type.name,
        "seconds": seconds,
        "recovered_fraction": tally.volume[Role.PARITY] / volume,
        "reassigned_fraction": tally.volume[Role.REASSIGNED] / volume,
        **{f"bytes_{way}": tally.bytes[way] for way in ("sent", "relayed", "read_by_nodes", "received")},
        "multiplications": tally.multiplications,
        "encoding_additions": tally.encoding_additions,
        "messages": tally.messages,
        "node_details": _node_details(coordinator, setting, tally),
        "cutoffs": [time - began for time in tally.cutoffs],
        "timeline": [
            {"node": node, "rank": rank, "kind": kind, "start": max(start - began, 0.0), "end": end - began}
            for node, rank, kind, start, end in tally.events
        ],
    }


def _node_details(coordinator: Coordinator, setting: Setting, tally: Tally) -> list[dict[str, Any]]:
    roster, now = coordinator.roster, coordinator.link.now()
    rates = {node: work / max(tally.node_seconds[node], 1e-9) for node, work in tally.node_work.items()}
    typical = statistics.median_high(rates.values()) if rates else 1.0
    details = []
    for index, node in enumerate(setting.nodes):
        members = [roster.members[rank] for rank in node.ranks]
        speed = rates.get(index, 0.0) / typical
        if index in tally.caught:
            state = "faulty"
        elif all(roster.is_silent(member, now) for member in members) or (
            not speed and any(member.batches for member in members)
        ):
            state = "silent"
        else:
            state = "idle" if not speed else "slow" if speed < _SLOW else "ok"
        details.append(
            {
                "node": index,
                "host": node.host,
                "ranks": list(node.ranks),
                "state": state,
                "speed": speed,
                "gflops_per_rank": rates.get(index, 0.0) / 1e9,
            }
        )
    return details
