"""Check the installation, and say how to mend what is wrong.

Starts two MPI ranks; run under a launcher, it checks that launcher instead. The status is 1 if there
is a problem, and 0 if there are at most warnings.

examples:
  hpcbpx doctor /scratch/results
  srun -n 2 hpcbpx doctor
"""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path

from hpcbpx.cli.console import flush_results, show
from hpcbpx.host import checks
from hpcbpx.host.finding import Finding
from hpcbpx.host.launcher import launched
from hpcbpx.host.mpi_checks import check_mpi


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "directory",
        nargs="?",
        type=_directory,
        default=Path(),
        metavar="DIR",
        help="where to try HDF5's file locks (default: the current directory)",
    )


def run(args: argparse.Namespace) -> int:
    launch = launched()
    if launch and launch.rank:
        list(check_mpi(launch))  # The other ranks only take part; rank 0 speaks for all.
        return 0
    verdicts = [_show(finding) for finding in check_mpi(launch)]
    verdicts += [_show(finding) for finding in _check_host(args.directory)]
    return int("problem" in verdicts)


def _directory(text: str) -> Path:
    if not os.path.isdir(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a directory")
    return Path(text)


def _check_host(directory: Path) -> Iterator[Finding]:
    from hpcbpx.io.locking import check_locking

    yield checks.check_blas()
    yield checks.check_shared_memory()
    yield checks.check_numba()
    yield check_locking(directory.absolute())


def _show(finding: Finding) -> str:
    show(f"{finding.verdict:<9}{finding.subject:<17}{finding.detail}")
    if finding.remedy:
        show(f"{'':<26}-> {finding.remedy}")
    flush_results()  # The next check may take a while.
    return finding.verdict
