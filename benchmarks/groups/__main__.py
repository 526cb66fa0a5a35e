"""Measure groups on emulated hosts, simulate large clusters, and write groups.md and groups.json.

    python -m benchmarks.groups --out build/bench
    python -m benchmarks.groups --rows six,64 --repeats 1

The rows with names are real, and those with numbers of nodes are simulated. A simulated row plays one day
for each repeat. The status is 1 if a launch failed or a result was wrong; a missed target leaves it 0.
"""

import argparse
import json
import signal
import statistics
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from benchmarks import bench, machine, network
from benchmarks.groups import real, simulated
from benchmarks.tables import markdown, number
from hpcbpx.errors import InputError

MOST_THROUGH_RANK_0, LEAST_GAIN, MOST_OVER_IDEAL = 0.02, 1.5, 1.25
_QUICK = 8
Record = dict[str, Any]


def _real_rows(name: str, args: argparse.Namespace, message_seconds: float) -> Iterator[Record]:
    chosen = real.LAUNCHES[name].shrunk(_QUICK if args.quick else 1)
    host = real.Host.measure(message_seconds, args.out)
    runs = real.run(chosen, args.repeats, args.out / "logs" / f"groups-{name}.log")
    for variant in chosen.variants:
        own = [run for run in runs if run["variant"] == variant.name]
        figures = (key for key in own[0] if key.startswith(("seconds", "rank_0", "master")))
        row = {key: statistics.median(run[key] for run in own) for key in figures}
        yield row | {
            "row": name,
            "hosts": f"{chosen.nodes} at {chosen.bits_per_second // 10**6:,} Mbit/s",
            "variant": variant.name,
            "groups": variant.groups,
            "rank_0_share": (row["rank_0_link_bytes"] + row["rank_0_file_bytes"]) / chosen.matrix_bytes,
            "predicted": host.predict(chosen, variant) if variant.groups > 1 else None,
            "runs": own,
        }


def _simulated_row(name: str, args: argparse.Namespace, message_seconds: float) -> Record:
    cluster = simulated.CLUSTERS[name]
    case = simulated.case_of(cluster, message_seconds, _QUICK if args.quick else 1)
    days = [simulated.play(case, seed, cluster.loses_master) for seed in range(args.repeats)]
    return {
        "row": name,
        "cluster": cluster.title,
        "ratios": [day.ratio for day in days],
        "seconds": statistics.median(day.played.outcome.seconds for day in days),
        "by_plan": statistics.median(day.estimated_seconds / day.ideal_seconds for day in days),
        "master_memory": max(day.played.outcome.master_memory for day in days),
        "master_replies": max(day.played.most_replies for day in days),
        "rank_0_letters": max(day.played.letters for day in days),
        "file_bytes": statistics.median(day.played.file_bytes for day in days),
    }


def _targets(measured: list[Record], played: list[Record]) -> Iterator[tuple[str, str, bool]]:
    for row in measured:
        if row["variant"] == "2 groups":
            share = row["rank_0_share"]
            text = f"With two groups, rank 0 moves at most {MOST_THROUGH_RANK_0:.0%} of the bytes"
            yield text, f"{share:.2%}", share <= MOST_THROUGH_RANK_0
    grouped = {row["row"]: row["seconds"] for row in measured if row["groups"] > 1}
    for row in (row for row in measured if row["groups"] == 1):
        gain = row["seconds"] / grouped[row["row"]]
        text = f"{row['hosts']}: at least {LEAST_GAIN} times as fast as {row['variant']}"
        yield text, f"{gain:.3f}", gain >= LEAST_GAIN
    for row in played:
        ratio = statistics.median(row["ratios"])
        text = f"{row['cluster']} (simulated): at most {MOST_OVER_IDEAL} times the ideal"
        yield text, f"{ratio:.3f}", ratio <= MOST_OVER_IDEAL


def _document(measured: list[Record], played: list[Record], heading: str) -> str:
    real_heads = ["Hosts", "", "Seconds", "Simulated", "Error", "Rank 0 moves", "Rank 0, MiB"]
    real_rows = [
        [row["hosts"], row["variant"], number(row["seconds"])]
        + ([number(x), f"{x / row['seconds'] - 1:+.0%}"] if (x := row["predicted"]) else ["", ""])
        + [
            f"{row['rank_0_share']:.2%}",
            *(f"{row[key] / 2**20:.0f}" for key in ("rank_0_memory", "master_memory")),
        ]
        + [f"{row['master_replies']:.0f}"]
        for row in measured
    ]
    heads = ["Nodes", "Seconds", "÷ ideal, each day", "By `plan`", "Files, GB", "Messages to rank 0"]
    rows = [
        [
            row["cluster"],
            number(row["seconds"]),
            ", ".join(map(number, row["ratios"])),
            number(row["by_plan"]),
            *(f"{x:,.0f}" for x in (row["file_bytes"] / 1e9, row["rank_0_letters"])),
            *(f"{x:,.0f}" for x in (row["master_memory"] / 2**20, row["master_replies"])),
        ]
        for row in played
    ]
    masters = ["A master, MiB", "Replies to a master"]
    verdicts = [
        [text, figure, "met" if met else "missed"] for text, figure, met in _targets(measured, played)
    ]
    sections = [
        heading,
        *["## Real runs", markdown(real_heads + masters, real_rows)] * bool(measured),
        *["## Simulated clusters", markdown(heads + masters, rows)] * bool(played),
        *["## Targets", markdown(["Target", "Figure", ""], verdicts)] * bool(verdicts),
    ]
    return "\n\n".join(sections) + "\n"


def run(args: argparse.Namespace) -> int:
    if not args.repeats:
        raise InputError("--repeats must be at least 1 here, since the tables are written with the runs")
    bench.prepare(args.out)
    names, status = list(args.rows), 0
    if any(name in real.LAUNCHES for name in names) and (obstacle := network.obstacle()):
        print(f"bench: skipped the real rows: {obstacle}", flush=True)
        names = [name for name in names if name not in real.LAUNCHES]
    message_seconds = simulated.measure_message_seconds(args.repeats, _QUICK if args.quick else 1)
    facts = {"quick": args.quick, "commit": machine.commit(), **machine.hardware(), **machine.software()}
    heading = f"# Groups\n\n{facts['cores']} cores of {facts['cpu']}, at {facts['commit']}. "
    heading += f"A reply costs a master {1e3 * message_seconds:.2f} ms of CPU."
    heading += f" Every size is divided by {_QUICK}." * args.quick
    measured: list[Record] = []
    played: list[Record] = []
    for name in names:
        try:
            if name in real.LAUNCHES:
                measured += _real_rows(name, args, message_seconds)
            else:
                played.append(_simulated_row(name, args, message_seconds))
        except real.Failed as error:
            print(f"bench: {name}: {error}", file=sys.stderr)
            status = 1
        rows = {"message_seconds": message_seconds, "real": measured, "simulated": played}
        (args.out / "groups.json").write_text(json.dumps(facts | rows))
        (args.out / "groups.md").write_text(_document(measured, played, heading), encoding="utf-8")
    print(_document(measured, played, heading))
    return status


def main(words: Sequence[str] | None = None) -> int:
    parser = bench.common_parser(
        "benchmarks.groups", __doc__, {"rows": [*real.LAUNCHES, *simulated.CLUSTERS]}
    )
    return bench.status_of(lambda: run(parser.parse_args(words)))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the launch under way is ended too
    sys.exit(main())
