import json
import os
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from hpcbpx.paper.style import COLOURS
from hpcbpx.protocol.messages import Status
from hpcbpx.simulate.virtual import Behaviour
from hpcbpx.worker.state import Worker
from tests.engine.virtual import cluster, multiply
from tests.launching import succeeded

# Written by a real run of the first release. It must open for ever: add newer fixtures beside it.
VERSION_1 = Path(__file__).with_name("report-version-1.json")


def texts_of(path):
    return [element.text for element in ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}text")]


def write_changed(change):
    report = json.loads(VERSION_1.read_text())
    change(report)
    Path("run.json").write_text(json.dumps(report))


def test_a_version_1_report_opens(command):
    succeeded(command("report -o run.svg", VERSION_1))
    texts = texts_of("run.svg")
    assert {"data", "parity", "cancelled", "cutoff"} <= set(texts)
    lanes = [text for text in texts if text.startswith("node ")]
    assert len(lanes) == 4
    assert [lane.split()[1] for lane in lanes if ", at " in lane] == ["2"]


def test_todays_report_is_drawn_to_scale(command):
    a = np.random.default_rng(0).standard_normal((400, 900))
    _, report = multiply(cluster(4, {2: Behaviour(frozen_from=0)}), a, a.copy(), tolerate=1)
    Path("run.json").write_text(json.dumps(report))
    assert succeeded(command("report run.json")).stdout == "wrote run.png\n"

    pixels = imread("run.png")[..., :3]
    areas = [(abs(pixels - to_rgb(COLOURS[index])).max(axis=2) < 0.01).sum() for index in (0, 4)]
    spans = report["timeline"]
    data, parity = (sum(s["end"] - s["start"] for s in spans if s["kind"] == k) for k in ("data", "parity"))
    assert parity > 0.2 * data
    assert areas[1] / areas[0] == pytest.approx(parity / data, rel=0.15)


def test_work_that_is_broken_off_is_in_the_timeline(monkeypatch):
    computed, broken_off = Worker.on_computed, []

    def skip_once(worker, status, payload, now):
        if worker.rank == 1 and not broken_off:
            broken_off.append(now)
            status = Status.SKIPPED
        return computed(worker, status, payload, now)

    monkeypatch.setattr(Worker, "on_computed", skip_once)
    a = np.random.default_rng(0).standard_normal((400, 900))
    _, report = multiply(cluster(2), a, a.copy(), scheme="uncoded")
    first = next(span for span in report["timeline"] if span["rank"] == 1)
    assert first["kind"] == "cancelled"
    assert first["end"] - first["start"] == pytest.approx(broken_off[0], rel=0.1)


def test_host_names_stay_text(command):
    names = ["$\\nonsense{$", "<b>&amp;</b>", "узел-七", "a\0b\nc\ud800"]

    def rename(report):
        for node, name in zip(report["node_details"], names, strict=False):
            node["host"] = name

    write_changed(rename)
    assert not succeeded(command("report run.json -o run.svg")).stderr
    drawn = "\n".join(texts_of("run.svg"))
    for name in [*names[:-1], "a?b?c?"]:
        assert f"({name})" in drawn


def test_the_host_in_trouble_is_named_among_hundreds(command):
    def grow(report):
        well = report["node_details"][0]
        report["node_details"] += [well | {"ranks": [rank]} for rank in range(5, 401)]
        report["node_details"][377] |= {"host": "culprit", "state": "lost"}

    write_changed(grow)
    succeeded(command("report run.json -o run.svg"))
    assert "node 377 (culprit), lost" in texts_of("run.svg")


def test_a_slow_link_is_named(command):
    slow = {"slow_link": True, "link_bytes_per_second": 11.9e6}
    write_changed(lambda report: report["node_details"][1].update(slow))
    succeeded(command("report run.json -o run.svg"))
    assert [text.split()[1] for text in texts_of("run.svg") if "slow link (95 Mbit/s)" in text] == ["1"]


def in_groups(report, count, size):
    well = report["node_details"][0]
    report["node_details"] += [well | {"ranks": [rank + 1]} for rank in range(4, count * size)]
    report["group_details"] = [{"nodes": list(range(x * size, (x + 1) * size))} for x in range(count)]
    report["tile_details"] = [
        {"group": group, "start": 0, "end": report["seconds"], "outcome": "accepted" if group else "lost"}
        for group in range(count)
    ]


def test_a_few_groups_are_drawn_above_their_nodes(command):
    write_changed(lambda report: in_groups(report, 2, 2))
    succeeded(command("report run.json -o run.svg"))
    texts = texts_of("run.svg")
    assert {"group 0", "group 1", "tile", "tile lost with its master", "parity"} <= set(texts)
    assert sum(text.startswith("node ") for text in texts) == 4


def test_a_thousand_nodes_fit_a_page_and_each_group_names_its_worst(command):
    def grow(report):
        in_groups(report, 64, 16)
        report["node_details"][801] |= {"host": "tired", "state": "slow", "speed": 0.2}
        report["node_details"][803] |= {"host": "culprit", "state": "lost"}

    write_changed(grow)
    succeeded(command("report run.json -o run.svg"))
    labels = [text for text in texts_of("run.svg") if text.rpartition(" ")[0].endswith("group")]
    assert len(labels) == 64
    assert "node 803 (culprit), lost, and 1 more: group 50" in labels
    assert float(ElementTree.parse("run.svg").getroot().get("height").removesuffix("pt")) < 13 * 72


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda report: report.update(format_version=99), "upgrade"),
        (lambda report: report.pop("format_version"), "not a report"),
        (lambda report: report.pop("timeline"), "'timeline' is missing"),
        (lambda report: report.update(node_details=[]), "lacks nodes"),
        (lambda report: report.update(seconds=float("nan")), "'seconds'"),
        (lambda report: report.update(group_details=[{"nodes": [0, 9]}]), "not made of its nodes"),
        (lambda report: in_groups(report, 2, 2) or report["tile_details"][0].update(group=2), "group 2"),
        (lambda report: report["timeline"][0].update(node=4), "node 4"),
        (lambda report: report["timeline"][0].update(end="soon"), "'end'"),
    ],
)
def test_a_damaged_report(refusal, change, cause):
    write_changed(change)
    assert cause in refusal("report run.json")
    assert os.listdir() == ["run.json"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("absent.json", "cannot read"),
        ("cut.json", "cut short"),
        ("run.svg", "not a report"),
        ("run.json -o run.doc", ".png"),
        ("run.json -o absent/run.png", "absent"),
        ("named.png", "would replace"),
    ],
)
def test_bad_paths(refusal, words, cause):
    text = VERSION_1.read_text()
    files = {"run.json": text, "named.png": text, "cut.json": text[:999], "run.svg": "<svg/>"}
    for name, content in files.items():
        Path(name).write_text(content)
    assert cause in refusal(f"report {words}")
    assert {path.name: path.read_text() for path in Path().iterdir()} == files
