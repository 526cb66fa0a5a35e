"""Jobs under the limits that sites set, and with kernels that are slow to compile."""

import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.faults.jobs import Multiplication, is_product, read_result, sabotaged, write_operands
from tests.launching import HPCBPX, hpcbpx, on_ranks, require, run, succeeded

MULTIPLY = ["multiply", "A.h5", "B.h5", "-o", "C.h5"]
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}  # what BLAS maps depends on its threads


@pytest.fixture
def solves(tmp_path):
    """Writes small operands. The result checks a finished job."""
    a, b = np.random.default_rng(0).standard_normal((2, 200, 120))
    write_operands(tmp_path, a, b)
    return lambda done: succeeded(done) and is_product(read_result(tmp_path), a, b)


def after(commands):
    return ["bash", "-c", f'{commands} && exec "$@"', "-"]


def assert_refused(done, cause):
    assert done.returncode == 2, done.stderr
    (line,) = [line for line in done.stderr.splitlines() if "hpcbpx" in line]
    assert cause in line


@pytest.mark.parametrize(
    ("limit", "ranks", "options"),
    [("-v 1000000", None, []), ("-v 1500000", 3, ["--tolerate=1"]), ("-d 400000", 2, [])],
)
def test_a_small_job_runs_under_a_ulimit(tmp_path, solves, limit, ranks, options):
    command = [*after(f"ulimit {limit}"), *HPCBPX, *MULTIPLY, *options]
    assert solves(run(command, ranks, ONE_THREAD, tmp_path))


@pytest.mark.parametrize(
    ("limit", "ranks", "options"),
    [("-v 200000", None, []), ("-d 60000", 2, []), ("-d 220000", 3, ["--tolerate=1"])],
    ids=["no_room_to_start", "no_room_on_ranks", "no_room_for_kernels"],
)
def test_a_ulimit_that_is_too_tight_is_named(tmp_path, solves, limit, ranks, options):
    command = [*after(f"ulimit {limit}"), *HPCBPX, *MULTIPLY, *options]
    assert_refused(run(command, ranks, ONE_THREAD, tmp_path), f"ulimit {limit[:2]}")
    assert not (tmp_path / "C.h5").exists()


def with_shared_memory(size, directory):
    words = ["unshare", "--mount", *after(f"mount -t tmpfs -o size={size} tmpfs /dev/shm")]
    require(subprocess.run([*words, "true"], capture_output=True).returncode == 0, "root, to mount a tmpfs")
    command, environment = on_ranks(3, [*HPCBPX, *MULTIPLY])
    return run([*words, *command], env=environment | {"TMPDIR": directory}, cwd=directory, limit=60)


def test_a_job_runs_with_little_shared_memory(tmp_path, solves):
    assert solves(with_shared_memory("20m", tmp_path))


def test_too_little_shared_memory_is_named(tmp_path, solves):
    assert_refused(with_shared_memory("64k", tmp_path), "/dev/shm")


def test_the_window_of_a_small_job_is_small(tmp_path, solves):
    command = sabotaged({1: ["say_window_size"]})
    done = run([*command, *MULTIPLY], 2, cwd=tmp_path)
    assert solves(done)
    operands = 2 * 200 * 120 * 8
    assert operands <= int(re.search(r"window of (\d+)", done.stderr)[1]) <= 3 * operands + (2 << 20)


def test_an_operand_that_is_missing_is_refused_before_set_up(tmp_path):
    assert_refused(hpcbpx(*MULTIPLY, ranks=2, cwd=tmp_path), "A.h5")


def test_compiling_is_announced_and_outlasts_the_timeout(tmp_path):
    """Both jobs mostly wait, so they run at once."""
    a = np.arange(12).reshape(4, 3) % 2

    def check(moment, options):
        (folder := tmp_path / moment).mkdir()
        write_operands(folder, a, a)
        command = sabotaged({1: ["compile_slowly", moment, 6]})
        done = succeeded(run([*command, *MULTIPLY, "--timeout=5", *options], 2, cwd=folder))
        assert is_product(read_result(folder), a, a, modulus=2 if options else None)
        assert done.stderr.count("compiling") == 1

    with ThreadPoolExecutor() as pool:
        list(pool.map(check, ("set_up", "job"), (["--modulus=2"], [])))


def test_a_rank_that_hangs_while_it_loads_the_kernels_is_named(problem):
    command = sabotaged({2: ["hang_in_kernels"]})
    with Multiplication(problem.directory, 3, "--tolerate=1", "--timeout=5", command=command) as job:
        job.survey_to_the_end()
        problem.assert_failed(job)
        assert "still waiting for rank 2 to load the kernels" in job.output
