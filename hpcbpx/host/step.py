"""Signal all processes of the Slurm step of which this one is a task."""

import os
import signal

from hpcbpx.host.environment import number
from hpcbpx.host.holder import DISMISSAL

_SLURM_SECONDS = 10.0


def dismiss_step() -> bool:
    """Have the workers' holders exit with status 0. MPI_Abort would make Slurm record a failure."""
    return _signal_step(signal.SIGCONT) and _signal_step(DISMISSAL)  # a holder may be frozen too


def kill_step() -> bool:
    return _signal_step(signal.SIGKILL)


def _signal_step(which: signal.Signals) -> bool:
    """Returns whether Slurm took the request."""
    import subprocess

    step = f"{number('SLURM_JOB_ID', 'SLURM_JOBID')}.{number('SLURM_STEP_ID', 'SLURM_STEPID')}"
    # A user's defaults for scancel could filter the step out, or ask for confirmation.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SCANCEL_")}
    try:
        return not subprocess.run(
            ["scancel", f"--signal={which.value}", step],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=environment,
            timeout=_SLURM_SECONDS,
        ).returncode
    except (OSError, subprocess.TimeoutExpired):
        return False
