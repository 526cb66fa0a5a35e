"""The results as Markdown."""

import itertools
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from benchmarks.cases import (
    DAYS,
    LINKS,
    NODES,
    SHAPES,
    SHARED,
    TOLERATE,
    TOTAL_SHARE,
    UNTHROTTLED,
    Shape,
    shares,
)
from benchmarks.contenders import CONTENDERS
from benchmarks.results import Record, Results, Summary
from benchmarks.targets import TARGETS, Target

METHOD = (
    f"The cluster is emulated on one machine: {NODES} one-rank nodes (4 for pylops-mpi) are throttled to "
    f"{TOTAL_SHARE} cores in all, and rank 0 is not. Our schemes tolerate {TOLERATE} lost nodes. "
    "Times are in seconds. Spread is (worst − best) ÷ median. The limit is NumPy's best one-core time ÷ "
    "the sum of the row's CPU shares; or, where data start on rank 0, their time on its link if that is "
    "longer. Targets compare medians. CPU times belong to the middle run. On shaped links, and for "
    "contenders named `-first`, each product is the first of a launch."
)
TRAFFIC_METHOD = (
    "Megabytes that each host sent / received during one product, headers included, as the median of the "
    "runs. The straggler is always rank 2."
)
PROFILE_METHOD = (
    "Percent of the CPU time that the throttle allowed, as the median of the runs. Other is receiving, "
    "polling and GEMMs that were cut off. GFLOP/s is the rate within GEMMs."
)


def number(value: float) -> str:
    """Return about three significant digits, without an exponent."""
    return f"{value:.{0 if value >= 100 else 1 if value >= 10 else 2 if value >= 1 else 3}f}"


def markdown(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [heads, ["---"] * len(heads), *([*row, *[""] * (len(heads) - len(row))] for row in rows)]
    return "\n".join("| " + " | ".join(text.replace("|", "\\|") for text in line) + " |" for line in lines)


def outcome(summary: Summary) -> str:
    if summary.status == "ok":
        return number(summary.median)
    if summary.status == "cut off":
        return f"cut off after {number(summary.best)}"
    return f"{summary.status}: {summary.runs[0]['note']}"


def _figures(summary: Summary, limit: float | None, series: bool) -> Iterator[str]:
    yield outcome(summary)
    if summary.status != "ok":
        return
    run = summary.middle_run
    yield number(summary.best)
    yield f"{summary.spread:.0%}" if len(summary.runs) > 1 else ""
    yield str(len(summary.runs))
    if series:
        yield from (number(1000 * summary.latency(percent)) for percent in (50, 99))
    yield number(run["rank0_cpu"]) if "rank0_cpu" in run else ""
    yield number(sum(run["worker_cpu"])) if run.get("worker_cpu") else ""
    if limit:
        yield from (number(limit), f"{summary.median / limit:.2f}")


def day_table(results: Results, shape: str, day: str, link: str = SHARED) -> str:
    series = SHAPES[shape].products > 1
    heads = ["Contender", "Data start → end", "Median", "Best", "Spread", "Runs"]
    heads += ["Median product, ms", "99th percentile, ms"] if series else []
    heads += ["Rank 0's CPU", "Workers' CPU"]
    heads += ["Limit", "Median ÷ limit"] if day != UNTHROTTLED else []
    rows = [
        [name, CONTENDERS[name].data, *_figures(summary, results.limit(shape, day, name, link), series)]
        for name, summary in results.rows(shape, day, link).items()
    ]
    return markdown(heads, rows)


def traffic_table(results: Results, shape: str, link: str) -> str:
    """Return nothing if no product on this shape has finished on shaped links."""
    rows = []
    for day in DAYS:
        for name, summary in results.rows(shape, day, link).items():
            if summary.status == "ok" and link != SHARED:
                sent, received = summary.bytes_by_host("sent"), summary.bytes_by_host("received")
                hosts = (
                    f"{out / 1e6:,.0f} / {back / 1e6:,.0f}" for out, back in zip(sent, received, strict=True)
                )
                rows.append([DAYS[day], name, f"{sent[0] / results.shape(shape).operand_bytes:.2f}", *hosts])
    heads = ["Day", "Contender", "Rank 0 sends ÷ operands", *(f"Rank {rank}" for rank in range(1 + NODES))]
    return markdown(heads, rows) if rows else ""


def _profile(run: dict[str, Any], shape: Shape) -> list[float]:
    """Return the parts of the CPU time that the throttle allowed the workers, and then their GFLOP/s."""
    allowed = run["seconds"] * sum(shares(run["day"], CONTENDERS[run["contender"]].nodes))
    gemms, encoding, used = run["gemm_cpu"], run["encoding_cpu"], sum(run["worker_cpu"])
    needed = gemms * min(shape.depth * shape.rows * sum(shape.widths) / run["multiplications"], 1)
    parts = needed, gemms - needed, encoding, used - gemms - encoding, allowed - used
    return [*(100 * part / allowed for part in parts), 2e-9 * run["multiplications"] / gemms]


def profile_table(results: Results, shape: str, link: str = SHARED) -> str:
    """Return nothing if no contender on this shape has used the stopwatch."""
    rows = []
    for day in DAYS:
        for name, summary in results.rows(shape, day, link).items():
            if day != UNTHROTTLED and summary.status == "ok" and summary.middle_run.get("multiplications"):
                runs = [_profile(run, results.shape(shape)) for run in summary.runs if "gemm_cpu" in run]
                medians = map(statistics.median, zip(*runs, strict=True))
                rows.append([DAYS[day], name, *(f"{median:.1f}" for median in medians)])
    heads = ["Day", "Contender", "Needed GEMMs", "Surplus GEMMs", "Encoding", "Other", "Idle", "GFLOP/s"]
    return markdown(heads, rows) if rows else ""


def target_table(results: Results, targets: Iterable[Target] = TARGETS) -> str:
    rows = []
    for target in targets:
        verdict, ratio = target.judge(results)
        measured = "" if ratio is None else f"{ratio:.3f}×"
        rows.append(
            [LINKS[target.link], target.shape, DAYS[target.day], target.describe(), measured, verdict]
        )
    return markdown(["Links", "Shape", "Day", "Target", "Measured", "Verdict"], rows)


def _rates(results: Results) -> Iterator[str]:
    if seconds := results.one_core_seconds("square"):
        shape = results.shape("square")
        rate = 2 * shape.depth * shape.rows * shape.columns / seconds / 1e9
        yield f"NumPy's one-core GEMM: {rate:.0f} GFLOP/s."
    if rates := [run["one_core_gflops"] for run in results.runs if "one_core_gflops" in run]:
        yield f"The one-core GEMM of ScaLAPACK and COSMA: {max(rates):.0f} GFLOP/s."


def heading(results: Record, *more: str) -> list[str]:
    """Return the paragraphs that say what the figures were measured on."""
    hardware = "{cpu}, {cores} cores, {memory_gib} GiB; {blas}, kernel {blas_kernel}."
    commits = ", ".join(dict.fromkeys(run["commit"] for run in results.runs))
    parts = []
    if results.quick:
        parts.append("**These are the sizes of `--quick`: the times and verdicts mean nothing.**")
    parts.append(" ".join([hardware.format(**results.hardware), *more, f"Commit: {commits}."]))
    return parts


def document(results: Results) -> str:
    parts = ["# Benchmark results", *heading(results, *_rates(results))]
    parts += [METHOD, "## Targets", target_table(results)]
    for link, shape in itertools.product(LINKS, SHAPES):
        title = f"{shape}, {LINKS[link]}"
        if days := [day for day in DAYS if results.rows(shape, day, link)]:
            parts.append(f"## {title}: {results.shape(shape).describe()}, float64")
        for day in days:
            parts += [f"### {title}, {DAYS[day]}", day_table(results, shape, day, link)]
        if traffic := traffic_table(results, shape, link):
            parts += [f"### {title}, each host's bytes", TRAFFIC_METHOD, traffic]
        if profile := profile_table(results, shape, link):
            parts += [f"### {title}, where the workers' time goes", PROFILE_METHOD, profile]
    return "\n\n".join(parts) + "\n"
