"""Start a contender's ranks under the throttle and a time limit, and collect its runs."""

import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import cases, network
from benchmarks.contenders import ONE_CORE, Contender

ROOT = Path(__file__).resolve().parent.parent
MPIEXEC = Path(sys.executable).with_name("mpiexec")
THROTTLE = [sys.executable, str(ROOT / "benchmarks" / "throttle")]
THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
SET_UP_SECONDS = 90


def mpiexec() -> list[str]:
    return [str(MPIEXEC), "-launcher", "fork", "-hosts", "127.0.0.1", "-iface", "lo"]


def environment(contender: Contender) -> dict[str, str]:
    variables = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # or every rank of every launch compiles its imports
    variables["UCX_TLS"] = "sm,self"
    if contender.name == ONE_CORE:
        variables |= dict.fromkeys(THREAD_VARIABLES, "1")
    if contender.blocks_in_mpi:
        variables["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    return variables


def environment_on_hosts(contender: Contender) -> dict[str, str]:
    # Each rank believes that it has a host to itself, and would start a thread for every core.
    one_thread = dict.fromkeys(THREAD_VARIABLES if contender.ranks > 1 else (), "1")
    return network.with_mpiexec(environment(contender)) | one_thread


def execute(command: Sequence[str], variables: dict[str, str], log: Path, seconds: float) -> str:
    """Run a command to its end or its time limit. Return what went wrong, or nothing."""
    late = threading.Event()
    with (
        log.open("w") as output,
        subprocess.Popen(
            command, cwd=ROOT, env=variables, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        ) as process,
    ):

        def stop() -> None:
            process.terminate()  # mpiexec then ends its ranks
            try:
                process.wait(5)
            except subprocess.TimeoutExpired:
                process.kill()

        def expire() -> None:
            late.set()
            stop()

        # A timer, because wait(timeout) polls, and would add up to 50 ms to a timed command.
        timer = threading.Timer(seconds, expire)
        timer.start()
        try:
            status = process.wait()
        finally:
            timer.cancel()
            stop()
    if late.is_set():
        return f"the launch was ended after {seconds:.0f} s"
    return f"exit status {status}" if status else ""


def failure(cause: str, log: Path) -> dict[str, Any]:
    return {"status": "failed", "note": f"{cause}; see logs/{log.name}"}


def _command(contender: Contender, link: str, day: str, folder: Path) -> list[str]:
    program = [sys.executable, "-m", "benchmarks.trial", str(folder)]
    if contender.ranks == 1:
        return program
    if cases.UNTHROTTLED in contender.days:
        return [*mpiexec(), "-n", str(contender.ranks), *program]
    throttle = [*THROTTLE, "--shares-file", f"{folder}/shares", "--spare", "0"]
    throttle += ["--shares", ",".join("1" * contender.ranks), "--"]
    if link != cases.SHARED:
        return network.on_hosts(cases.rates(link, day, contender.nodes), *throttle, *program)
    one_thread = [word for name in THREAD_VARIABLES for word in ("-env", name, "1")]
    # Rank 0 has no throttle. It gets one BLAS thread too: an idle second one would spin.
    master = ["-n", "1", "-env", "OPENBLAS_NUM_THREADS", "1", *program]
    return [*mpiexec(), *master, ":", "-n", str(contender.nodes), *one_thread, *throttle, *program]


def run_trial(
    contender: Contender,
    shape: cases.Shape,
    link: str,
    days: Sequence[str],
    one_core_seconds: float,
    log: Path,
) -> list[dict[str, Any]]:
    """Return a run for each day. On shaped links a launch has only one, since it sets the links' rates."""
    job = {
        "contender": asdict(contender),
        "shape": asdict(shape),
        "link": link,
        "days": days,
        "one_core_seconds": one_core_seconds,
    }
    expected = one_core_seconds + cases.link_seconds(shape.operand_bytes + shape.result_bytes, link)
    seconds = SET_UP_SECONDS + len(days) * cases.cutoff(expected, hopeless=False)
    variables = environment(contender) if link == cases.SHARED else environment_on_hosts(contender)
    if link != cases.SHARED and contender.blocks_in_mpi:
        variables["MPIR_CVAR_CH4_NETMOD"] = (
            "ofi"  # They are no slower on it, and ScaLAPACK hangs on UCX's TCP.
        )
    return collect(job, partial(_command, contender, link, days[0]), variables, log, seconds)


def collect(
    job: dict[str, Any],
    command: Callable[[Path], list[str]],
    variables: dict[str, str],
    log: Path,
    seconds: float,
) -> list[dict[str, Any]]:
    """Run a command on a folder with the job. Return a run for each of its days, also those not reached."""
    days, contender = job["days"], job["contender"]["name"]
    with tempfile.TemporaryDirectory(prefix="hpcbpx-bench-") as name:
        folder = Path(name)
        (folder / "job.json").write_text(json.dumps(job))
        (folder / "runs").touch()
        (folder / "failures").touch()
        trouble = execute(command(folder), variables, log, seconds)
        runs = [json.loads(line) for line in (folder / "runs").read_text().splitlines()]
        cause = (folder / "failures").read_text().partition("\n")[0] or trouble
    if trouble and len(runs) == len(days) and runs[-1]["status"] != "cut off":
        print(f"bench: {contender} ended badly after its last product: {trouble}", file=sys.stderr)
    return runs + [{"day": day} | failure(cause, log) for day in days[len(runs) :]]
