"""Runs the command lines of a JSON file one after another on the same ranks, which saves their start-up."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

from hpcbpx.cli.console import Console
from hpcbpx.cli.job import finish, run_job
from hpcbpx.cli.main import parse
from hpcbpx.cli.multiply import options_from
from hpcbpx.transport.mpi_session import Session


def main(path):
    session = Session(MPI.COMM_WORLD, ranks_per_node=1, coded=True, timeout=0)
    if session.coordinator is None:
        session.serve()
        return
    console = Console(quiet=True)
    try:
        for words in json.loads(Path(path).read_text()):
            args = parse(words)
            report = run_job(args, options_from(args), session.coordinator, session.blas_threads, console)
            finish(report, [], args, console)
    finally:
        session.stop(60)


if __name__ == "__main__":
    main(sys.argv[1])
