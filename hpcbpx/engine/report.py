"""The report of one product, as plain JSON values. docs/command.md lists the keys."""

import statistics
from typing import Any

from hpcbpx.engine.setting import Setting
from hpcbpx.engine.tally import WAYS, Tally
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.plan.work import Role, Shape
from hpcbpx.scheduler import blame, timing
from hpcbpx.scheduler.records import Worker
from hpcbpx.scheduler.state import State
from hpcbpx.scheduler.states import NodeState
from hpcbpx.version import __version__

FORMAT_VERSION = 1
LARGEST_REPORT = 256 << 20
"""A stored report is read whole. That of a million ranks has about 20 MiB."""
SLOW = 0.6
"""A node is called slow below this share of the median speed."""
_SLOWER_THAN_CORES = 0.5
"""A link is blamed only if its share of the median rate is below this multiple of its node's speed."""


def plain_operations(shape: Shape, arithmetic: Arithmetic) -> float:
    """Those of a plain GEMM, whatever the scheme spends or symmetry saves."""
    return (8.0 if arithmetic.result_type.kind == "c" else 2.0) * shape.depth * shape.rows * shape.columns


def make_report(
    state: State, setting: Setting, shape: Shape, tally: Tally, began: float, seconds: float
) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "hpcbpx_version": __version__,
        "scheme": setting.scheme.name,
        "nodes": len(setting.nodes),
        "groups": 1,
        "tolerate": setting.scheme.tolerate,
        "depth": shape.depth,
        "rows": shape.rows,
        "columns": shape.columns,
        "dtype": setting.problem.arithmetic.result_type.name,
        "seconds": seconds,
        "gflops": plain_operations(shape, setting.problem.arithmetic) / max(seconds, 1e-9) / 1e9,
        "rounds": len(tally.cutoffs),
        "recovered_fraction": tally.fraction(Role.PARITY),
        "reassigned_fraction": tally.fraction(Role.REASSIGNED),
        **{f"bytes_{way}": tally.bytes[way] for way in WAYS},
        "multiplications": tally.multiplications,
        "encoding_additions": tally.encoding_additions,
        "messages": tally.messages,
        "node_details": _node_details(state, setting, tally),
        "cutoffs": [time - began for time in tally.cutoffs],
        "timeline": [
            {"node": node, "rank": rank, "kind": kind, "start": max(start - began, 0.0), "end": end - began}
            for node, rank, kind, start, end in tally.timeline
        ],
    }


def failure_warnings(report: dict[str, Any]) -> list[str]:
    return [
        f"rank {failure['rank']} of node {node['node']} ({node['host']}) failed, and was done without: "
        + failure["traceback"].splitlines()[-1]
        for node in report["node_details"]
        for failure in node.get("failures", ())
    ]


def _node_details(state: State, setting: Setting, tally: Tally) -> list[dict[str, Any]]:
    rates = {node: work / max(tally.node_seconds[node], 1e-9) for node, work in tally.node_work.items()}
    typical = statistics.median_high(rates.values()) if rates else 1.0
    culprits = blame.culprits(state)
    on_network, usual = len({node.host for node in setting.nodes}) > 1, state.network.typical_rate
    details = []
    for index, node in enumerate(setting.nodes):
        workers, speed = [state.workers[rank] for rank in node.ranks], rates.get(index, 0.0) / typical
        link = state.network.link_of(node).inbound
        # A slow core also takes its pieces in slowly, which is not the link's fault.
        slow_link = (
            on_network
            and len(link.samples) > 1  # a single transfer may have been held up by its sender
            and state.network.is_slow(link)
            and link.rate < _SLOWER_THAN_CORES * (speed or 1) * usual
        )
        details.append(
            {
                "node": index,
                "host": node.host,
                "ranks": list(node.ranks),
                "state": _state_of(state, workers, speed, slow_link, culprits).value,
                "speed": speed,
                "gflops_per_rank": rates.get(index, 0.0) / 1e9,
                "link_bytes_per_second": link.rate,
                "slow_link": slow_link,
                "failures": [
                    {"rank": each.rank, "traceback": each.failure} for each in workers if each.failure
                ],
            }
        )
    return details


def _owes_reply(state: State, worker: Worker) -> bool:
    """A slice may hang on its other end, so it counts only against a rank that has not replied at all."""
    has_new_jobs = any(job.round == state.round_number for job in worker.jobs.values())
    return bool(worker.queue) or (has_new_jobs and worker.last_round != state.round_number)


def _state_of(
    state: State, workers: list[Worker], speed: float, slow_link: bool, culprits: set[int]
) -> NodeState:
    if any(worker.rank in culprits for worker in workers):
        return NodeState.FAULTY
    if all(worker.failure for worker in workers):
        return NodeState.LOST
    unheard = not speed and not slow_link and any(_owes_reply(state, worker) for worker in workers)
    if unheard or all(worker.failure or timing.is_silent(state, worker) for worker in workers):
        return NodeState.SILENT
    if slow_link or 0 < speed < SLOW:
        return NodeState.SLOW
    return NodeState.OK if speed else NodeState.IDLE
