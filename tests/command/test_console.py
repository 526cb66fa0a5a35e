"""What the command shows on a terminal and in a log."""

import contextlib
import os
import re
import termios
from types import SimpleNamespace

import h5py
import pytest

from hpcbpx.cli import console
from hpcbpx.cli.job import finish
from hpcbpx.cli.summary import troubles
from hpcbpx.errors import RunError
from tests.launching import HPCBPX, LIMIT_SECONDS, run, started, succeeded
from tests.oracle import assert_product

JOB = "multiply A.h5 B.h5 -o C.h5"


def on_terminal(line):
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 70))
    # Without a pause between updates, even a tiny job shows its bar move.
    env = {"TQDM_MININTERVAL": "0"}
    with started([*HPCBPX, *line.split()], env=env, stdout=terminal, stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):  # Linux's way to say that the other end has closed
            while chunk := os.read(screen, 4096):
                shown += chunk
        os.close(screen)
        assert process.wait(LIMIT_SECONDS) == 0, shown
    return shown.decode()


@pytest.mark.parametrize("options", ["", "--ranks 2"])
def test_terminal_shows_a_bar_that_fits(operands, options):
    shown = on_terminal(f"{JOB} {options}")
    bars = re.findall(r"\r( *\d+% \|[^\r]*\| [\d.]+ GFLOP/s, about \d+ s left)", shown)
    assert bars, shown
    assert max(map(len, bars)) <= 70
    assert "wrote C.h5" in shown


def test_quiet_shows_nothing(operands):
    assert on_terminal(f"{JOB} --quiet") == ""


def test_short_job_logs_only_its_summary(operands, command):
    done = succeeded(command(JOB))
    assert (len(done.stdout.splitlines()), done.stderr) == (3, "")


def redirected(line, redirection):
    return run(
        ["sh", "-c", f'exec "$@" {redirection}', "sh", *HPCBPX, *line.split()], env={"PYTHONUNBUFFERED": None}
    )


@pytest.mark.parametrize("redirection", [">&- 2>&-", ">/dev/full 2>/dev/full"])
def test_status_tells_of_the_result_and_not_of_the_log(operands, redirection):
    assert redirected(f"{JOB} --scheme uncoded --tolerate 1", redirection).returncode == 0
    with h5py.File("C.h5") as file:
        assert_product(file["C"][:], *operands)
    assert redirected(f"{JOB} --no-such-option", redirection).returncode == 2


def test_table_that_cannot_be_printed_is_one_error():
    done = redirected("bounds -k 3 -b 3 --sigma 2", ">/dev/full")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "No space left" in done.stderr


def test_report_that_cannot_be_written_does_not_disown_the_result(operands, command):
    done = command(f"{JOB} --report /dev/full")
    assert done.returncode == 1
    assert "C.h5:/C is written and verified, but its report is not" in done.stderr


@pytest.mark.parametrize(("drill", "warned"), [("0:0", True), ("0:0.5", False), ("0:0 --timeout 9", False)])
def test_drill_that_cannot_end_well_says_so_at_once(operands, command, monkeypatch, drill, warned):
    def stop(*_):
        raise RunError("stopped")

    monkeypatch.setattr("hpcbpx.engine.product.Product.run", stop)
    stderr = command(f"{JOB} --straggle {drill}").stderr
    assert stderr.endswith("stopped\n")
    assert ("node 0 will never answer" in stderr) == warned


def test_long_job_logs_a_few_plain_lines(monkeypatch, capsys):
    second = 0
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=lambda: second))
    with console.Console(quiet=False).progress(2e12) as advance:
        for second in range(1, 1001):
            advance(second / 1000)
    assert capsys.readouterr().err.splitlines() == [
        f"hpcbpx: {second / 1000:.0%} done at 2.0 GFLOP/s, about {left} left"
        for second, left in [
            *((second, f"{(1000 - second) / 60:.0f} min") for second in (5, 10, 20, 40, 80, 160, 320, 620)),
            (920, "80 s"),
        ]
    ]


def test_rate_of_a_resumed_job_leaves_out_the_earlier_run(monkeypatch, capsys):
    second = 0
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=lambda: second))
    with console.Console(quiet=False).progress(1e12, resumed=True) as advance:
        for second in range(1, 7):
            advance(0.9 + second / 500)
    assert capsys.readouterr().err == "hpcbpx: 91% done at 2.0 GFLOP/s, about 45 s left\n"


@pytest.mark.parametrize(("lost", "said"), [([1], "lost: node 0 (h)"), ([], "slow: node 0 (h)")])
def test_a_slow_node_is_reported_as_what_it_was_last(lost, said, monkeypatch, capsys):
    monkeypatch.setattr("hpcbpx.cli.job.summarise", lambda _: [])
    node = {"node": 0, "host": "h", "state": "slow", "speed": 0.2, "ranks": [1]}
    finish({"node_details": [node]}, lost, SimpleNamespace(report=None), console.Console(quiet=False))
    (line,) = "".join(capsys.readouterr()).splitlines()
    assert said in line
    assert node["state"] == said[:4]


def test_summary_names_the_hosts_to_complain_about():
    def node(index, state, lost=()):
        ranks = [2 * index + 1, 2 * index + 2]
        facts = {"node": index, "host": f"h{index}", "state": state, "speed": 0.2}
        return facts | {"ranks": ranks, "lost_ranks": list(lost)}

    nodes = [node(0, "ok"), node(1, "slow"), node(2, "lost", [5, 6]), node(3, "ok", [8])]
    assert list(troubles({"node_details": nodes})) == [
        ("lost: node 2 (h2)", True),
        ("  slow: node 1 (h1) at 20% of the typical speed", False),
        ("lost: rank 8 of node 3 (h3)", True),
    ]
