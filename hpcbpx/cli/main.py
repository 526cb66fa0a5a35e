"""The `hpcbpx` command. Only the module of the chosen command is imported."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from typing import NoReturn

from hpcbpx.cli.console import flush_results, prepare_streams, report_failure
from hpcbpx.errors import InputError, RunError
from hpcbpx.host.launcher import launched
from hpcbpx.version import __version__

COMMANDS = {
    "multiply": "compute C = AᵀB",
    "run": "run a Python script on ranks that may be killed",
    "plan": "predict memory, traffic and time, and recommend a scheme",
    "report": "draw a run as a timeline",
    "inspect": "list the matrices in a file",
    "generate": "write a seeded test matrix",
    "doctor": "check the installation",
    "code": "show and check a code",
    "bounds": "block-length bounds of array BP-XOR codes",
    "model": "the paper's latency and traffic model",
}

EXAMPLES = """examples:
  hpcbpx generate A.h5 --shape 2000 1500
  hpcbpx multiply A.h5 A.h5 -o C.h5 --ranks 7 --tolerate 2
  hpcbpx multiply --help
"""


class Parser(argparse.ArgumentParser):
    """Raises InputError for a bad command line, where argparse would print and exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = Parser(
        prog="hpcbpx",
        description="Matrix multiplication over MPI that does not wait for slow, frozen or dead nodes.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"hpcbpx {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
        )
        if words and words[0] == name:
            module = importlib.import_module(f"hpcbpx.cli.{name}")
            command.description = module.__doc__
            command.set_defaults(run=module.run, words=list(words))
            module.add_arguments(command)
    return parser.parse_args(words)


def main(words: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if words is None else words
    prepare_streams()
    args = None
    try:
        try:
            args = parse(words)
            return int(args.run(args))
        finally:
            flush_results()
    except BrokenPipeError:
        return 1
    except KeyboardInterrupt:
        return report_failure(RunError("interrupted"))
    except Exception as error:
        # Every rank sees the same mistake in the command line. Only rank 0 fails, since the launcher
        # might otherwise kill it before it has printed the message.
        collective = isinstance(error, InputError) and (args is None or args.command in ("multiply", "run"))
        if collective and (launch := launched()) and launch.rank:
            return 0
        return report_failure(error)
