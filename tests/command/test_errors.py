"""A job that cannot be done ends with one message and the right status, and changes no file."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.command.outcomes import assert_failed, files
from tests.launching import hpcbpx, run

JOB = "multiply A.h5 B.h5 -o C.h5"
# One for each step that may refuse: the operands, the plan, the output and the command line.
ON_ANY_RANKS = {
    "missing dataset": ("multiply A.h5 two.h5:/secnd -o C.h5", "/second"),
    "tolerate": (f"{JOB} --tolerate 2", "cannot tolerate 2"),
    "existing output": ("multiply A.h5 B.h5 -o two.h5:/first", "--overwrite"),
    "unknown option": (f"{JOB} --tolerance 1", "--tolerance", "--help"),
}
OTHERS = {
    "missing file": ("multiply nothing.h5 B.h5 -o C.h5", "nothing.h5"),
    "shapes": ("multiply A.h5 two.h5:/first -o C.h5", "61 × 211", "211 × 5", "--no-transpose"),
    "unwritable output": ("multiply A.h5 B.h5 -o nowhere/C.h5", "nowhere"),
    "no command": ("", "COMMAND"),
    "no output": ("multiply A.h5 B.h5", "--output"),
    "two matrices": ("multiply two.h5 B.h5 -o C.h5", "/first", "/second"),
    "output is a directory": ("multiply A.h5 B.h5 -o .", "directory"),
    "output is a new directory": ("multiply A.h5 B.h5 -o results/", "results/C.h5"),
    "output is not HDF5": ("multiply A.h5 B.h5 -o huge.npy", "huge.npy", "HDF5"),
    "unwritable report": (f"{JOB} --report nowhere/run.json", "nowhere"),
    "report on an operand": (f"{JOB} --report B.h5", "would replace"),
    "dash as the output": ("multiply A.h5 B.h5 -o -", "standard output"),
    "dash with a dataset": ("multiply A.h5 B.h5 --output=-:/C", "standard output"),
    "dash as the report": (f"{JOB} --report -", "/dev/stdout"),
    "dash as a test matrix": ("generate - --shape 2 2", "standard output"),
    "dash as a picture": ("report run.json -o -", "standard output"),
    "huge code": (f"{JOB} --code mojette:systematic,b=1000000", "limit of 20,000"),
    "negative tolerate": (f"{JOB} --tolerate -1", "at least 0"),
    "tolerate over 8": (f"{JOB} --tolerate 9", "the most is 8"),
    "no ranks": (f"{JOB} --ranks 0", "--ranks", "at least 1"),
    "empty nodes": (f"{JOB} --ranks-per-node 0", "--ranks-per-node", "at least 1"),
    "scheme": (f"{JOB} --scheme magic", "magic", "mojette"),
    "code for a rival": (f"{JOB} --scheme matdot --code parity", "matdot"),
    "memory": (f"{JOB} --memory lots", "lots"),
    "too little memory": (f"{JOB} --memory 1K", "memory"),
    "speed": (f"{JOB} --straggle 0:2", "NODE:SPEED"),
    "straggler": (f"{JOB} --straggle 5:0", "node 5"),
    "timeout": (f"{JOB} --timeout nan", "seconds"),
    "fill that would be rounded": (f"{JOB} --fill {2**53 + 1}", "rounded"),
    "fill that is no number": (f"{JOB} --fill zero", "not a number"),
    "modulus on floats": (f"{JOB} --modulus 7", "modulus"),
    "composite modulus": ("multiply huge.npy huge.npy -o C.h5 --modulus 9", "prime"),
    "overflow": ("multiply huge.npy huge.npy -o C.h5", "int64"),
}


@pytest.fixture
def before(operands):
    with h5py.File("two.h5", "w") as file:
        file["first"], file["second"] = np.ones((211, 5)), np.ones((61, 3))
    np.save("huge.npy", np.full((4, 3), 2**31))
    return files()


@pytest.mark.parametrize(
    ("name", "ranks"), [(name, None) for name in ON_ANY_RANKS | OTHERS] + [(name, 3) for name in ON_ANY_RANKS]
)
def test_bad_input(before, command, name, ranks):
    line, *phrases = (ON_ANY_RANKS | OTHERS)[name]
    assert_failed(command(line, ranks), 2, *phrases)
    assert files() == before


@pytest.mark.parametrize("victim", ["A.h5", "code.toml"])
def test_report_does_not_replace_an_indirect_input(operands, command, victim):
    with h5py.File("link.h5", "w") as file:
        file["A"] = h5py.ExternalLink("A.h5", "/A")
    Path("code.toml").write_text('version = 1\nk = 1\nb = 1\nnodes = [["v1"]]')
    before = files()
    done = command(f"multiply link.h5 B.h5 -o C.h5 --code code.toml --report {victim}")
    assert_failed(done, 2, "would replace")
    assert files() == before


def test_ranks_option_that_contradicts_the_launcher(before, command):
    assert_failed(command(f"{JOB} --ranks 5", 2), 2, "--ranks 5", "started 2")
    assert files() == before


def test_trouble_that_all_ranks_meet_in_set_up_is_told_once(before):
    done = hpcbpx(*JOB.split(), "--tolerate", 1, ranks=3, env={"NUMBA_DISABLE_JIT": 1})
    assert_failed(done, 2, "NUMBA_DISABLE_JIT")
    assert files() == before


def test_uncoded_run_gives_up_on_a_silent_node(before, command):
    done = command(f"{JOB} --scheme uncoded --straggle 0:0 --timeout 0.2")
    assert_failed(done, 1, "no node has answered for 0.2 s", "node 0")
    assert files() == before


@pytest.mark.parametrize(
    ("ranks", "rank", "target"),
    [
        (None, 0, "hpcbpx.engine.product.restore"),
        (3, 0, "hpcbpx.engine.product.restore"),
        (3, 2, "hpcbpx.worker.compute._multiply"),
        (3, 2, "hpcbpx.worker.state.Worker.on_orders"),
    ],
)
def test_exception_on_any_rank_ends_the_job(before, ranks, rank, target):
    script = f"""
import sys
from unittest import mock
from hpcbpx.cli.main import main
from hpcbpx.host.launcher import launched
if not launched() or launched().rank == {rank}:
    mock.patch({target!r}, side_effect=ZeroDivisionError("planted")).start()
sys.exit(main())
"""
    words = f"{JOB} --scheme uncoded --ranks-per-node 1".split()
    assert_failed(run([sys.executable, "-c", script, *words], ranks), 1, "ZeroDivisionError: planted")
    after = files()
    if target.endswith("on_orders"):  # such a worker can only abort, which leaves the master no time to tidy
        after = {path: content for path, content in after.items() if not path.match(".C.h5.hpcbpx-*")}
    assert after == before


@pytest.mark.parametrize("line", ["report huge.json", "plan --shape 9 9 9 --speeds-from huge.json"])
def test_a_huge_report_is_not_read(operands, command, line):
    with open("huge.json", "wb") as file:
        file.write(b"{")
        file.truncate(1 << 30)
    assert_failed(command(line), 2, "limit of 256.0 MiB")
