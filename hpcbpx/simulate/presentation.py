"""Advice as a table, or as JSON values. docs/planning.md lists the keys."""

import math
import statistics
from collections.abc import Iterator
from dataclasses import astuple
from typing import Any

from hpcbpx.paper.text import table
from hpcbpx.simulate.advice import MARGIN, WITHOUT_CODE, Advice, Prediction
from hpcbpx.simulate.case import Case
from hpcbpx.simulate.stragglers import Stragglers
from hpcbpx.sizes import format_size

FORMAT_VERSION = 1


def as_object(case: Case, stragglers: Stragglers, advice: Advice) -> dict[str, Any]:
    best = advice.recommended
    return {
        "format_version": FORMAT_VERSION,
        "depth": case.shape.depth,
        "rows": case.shape.rows,
        "columns": case.shape.columns,
        "dtype": case.arithmetic.result_type.name,
        "nodes": len(case.node_sizes),
        "ranks": sum(case.node_sizes),
        "stragglers": stragglers.description,
        "schemes": [_row(case, prediction) for prediction in advice.predictions],
        "refused": advice.refusals,
        "recommended": best
        and {"scheme": best.scheme, "tolerate": best.tolerate, "coded": not _is_plain(best)},
    }


def as_lines(case: Case, stragglers: Stragglers, advice: Advice) -> Iterator[str]:
    shape, nodes = case.shape, len(case.node_sizes)
    yield (
        f"C is {shape.rows:,} × {shape.columns:,} {case.arithmetic.result_type.name}, "
        f"of depth {shape.depth:,}; {nodes:,} node{'s' * (nodes > 1)}, "
        f"{sum(case.node_sizes):,} working ranks, {format_size(case.memory)} on each node and the master"
    )
    yield f"stragglers: {stragglers.description}"
    rows = [_row(case, prediction) for prediction in advice.predictions]
    needs = [["scheme", "tolerate", "code", "groups", "rounds", "node memory", "master memory"]]
    needs += [
        [row["scheme"], str(row["tolerate"]), row["code"], f"{row['groups']:,}", f"{row['rounds']:,}"]
        + [format_size(row[key]) for key in ("node_memory", "master_memory")]
        for row in rows
    ]
    yield "\n" + table(needs, "<><>>>>")
    costs = [
        [
            "scheme",
            "tolerate",
            "sent",
            "via nodes",
            "received",
            "extra work",
            "good day",
            "stragglers",
            "worst",
        ]
    ]
    for row in rows:
        traffic = row["bytes_sent"], row["bytes_relayed"] + row["bytes_read_by_nodes"], row["bytes_received"]
        extra = f"{row['extra_work']:.0%} → {row['extra_work_with_stragglers']:.0%}"
        times = (_duration(row[key]) for key in ("seconds", "seconds_with_stragglers", "seconds_worst"))
        costs.append([row["scheme"], str(row["tolerate"]), *map(format_size, traffic), extra, *times])
    yield "\n" + table(costs, "<>>>>>>>>") + "\n"
    for name, reason in advice.refusals.items():
        yield f"{name} cannot run: {reason}"
    yield from dict.fromkeys(f"{row['scheme']}: {warning}" for row in rows for warning in row["warnings"])
    if any(row["extrapolated"] for row in rows):
        yield "A few nodes or rounds stood for the rest; --full plays them all, which takes longer."
    yield _verdict(advice)


def _row(case: Case, prediction: Prediction) -> dict[str, Any]:
    good, bad = prediction.good, prediction.bad or [prediction.good]
    plain = math.prod(astuple(case.shape)) / case.arithmetic.packing or math.inf
    # A Gram matrix takes less work under any scheme, which must not show as negative extra work.
    extras = [max(outcome.multiplications / plain - 1, 0.0) for outcome in (good, *bad)]
    return {
        "scheme": prediction.scheme,
        "tolerate": prediction.tolerate,
        "code": prediction.code,
        "groups": prediction.groups,
        "rounds": good.rounds,
        "node_memory": max(outcome.node_memory for outcome in (good, *bad)),
        "master_memory": max(outcome.master_memory for outcome in (good, *bad)),
        **{f"bytes_{way}": size for way, size in good.bytes.items()},
        **{
            f"bytes_{way}_with_stragglers": round(statistics.fmean(outcome.bytes[way] for outcome in bad))
            for way in good.bytes
        },
        "extra_work": extras[0],
        "extra_work_with_stragglers": statistics.fmean(extras[1:]),
        "recovered_fraction": statistics.fmean(outcome.recovered_fraction for outcome in bad),
        "reassigned_fraction": statistics.fmean(outcome.reassigned_fraction for outcome in bad),
        "seconds": _finite(good.seconds),
        "seconds_with_stragglers": _finite(prediction.bad_day_seconds),
        "seconds_worst": _finite(max(outcome.seconds for outcome in bad)),
        "extrapolated": any(outcome.extrapolated for outcome in (good, *bad)),
        "warnings": prediction.warnings,
    }


def _verdict(advice: Advice) -> str:
    best = advice.recommended
    if best is None:
        return "recommended: none of these, since each fails on some of the days"
    flags = f"--scheme {best.scheme}" + f" --tolerate {best.tolerate}" * (best.scheme not in WITHOUT_CODE)
    reason = f"the plainest within {MARGIN:.0%} of the best expected time" if best.bad else "no stragglers"
    return f"recommended: {'no code, ' * _is_plain(best)}{flags} ({reason})"


def _is_plain(prediction: Prediction) -> bool:
    return prediction.scheme in WITHOUT_CODE or not prediction.tolerate


def _finite(seconds: float) -> float | None:
    return seconds if seconds < math.inf else None


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "fails"
    unit, size = ("s", 1) if seconds < 600 else ("min", 60) if seconds < 36_000 else ("h", 3600)
    return f"{seconds / size:.3g} {unit}" if seconds / size < 999 else f"{seconds / size:,.0f} {unit}"
