"""The master's part of `hpcbpx multiply`: from files to a published result, and what it says about that."""

import argparse
import contextlib
import json
import os
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcbpx.cli.console import Console
from hpcbpx.cli.summary import summarise, troubles
from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.file_job import FileJob
from hpcbpx.engine.groups.product import FileUse
from hpcbpx.engine.report import LARGEST_REPORT
from hpcbpx.errors import InputError, RunError
from hpcbpx.host.cores import fitted_blas
from hpcbpx.io.operands import Operand, check_shapes, open_operand, split_spec
from hpcbpx.io.publish import check_writable, write_atomically
from hpcbpx.options import Options

_ENDING_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_ALREADY_FINISHED = "already_finished"  # from `run_job` to `finish`; it is not stored


@contextlib.contextmanager
def open_operands(args: argparse.Namespace, options: Options) -> Iterator[tuple[Operand, Operand]]:
    """A and B with the depth along their rows. They are one object if they are the same matrix."""
    fill = options.missing_value
    with contextlib.ExitStack() as files:
        a = files.enter_context(open_operand(args.a, transpose=args.transpose_a, fill=fill))
        same = (args.b, args.transpose_b) == (args.a, args.transpose_a)
        b = a if same else files.enter_context(open_operand(args.b, transpose=args.transpose_b, fill=fill))
        check_shapes(a, b, args.no_transpose)
        if args.no_transpose:
            a = files.enter_context(open_operand(args.a, transpose=not args.transpose_a, fill=fill))
        b.check_rows_against(a)
        yield a, a if a.identity == b.identity else b


def run_job(
    args: argparse.Namespace,
    options: Options,
    coordinator: Coordinator,
    blas_threads: int,
    console: Console,
    operands: tuple[Operand, Operand] | None = None,
) -> dict[str, Any]:
    """Returns the report. `operands` are those of `open_operands`, if the caller has opened them."""
    path, _ = split_spec(args.output, must_exist=False)
    opened = contextlib.nullcontext(operands) if operands else open_operands(args, options)
    with _interruptible(), opened as (a, b):
        if args.report is not None:
            code_file = [Path(options.code)] if options.code and os.path.isfile(options.code) else []
            _check_report(Path(args.report), [path, *a.files, *b.files, *code_file])
        with FileJob(
            coordinator,
            a,
            b,
            options,
            args.output,
            overwrite=args.overwrite,
            resume=args.resume,
            warn=console.warn,
            use=FileUse(args.read_on, args.write_on),
        ) as job:
            said: set[str] = set()
            _pass_on_notes(a, b, said, console)
            for message in job.warnings:
                console.warn(message)
            if args.timeout is None:
                _warn_of_hopeless_drill(options, len(job.product.setting.nodes), console)
            if job.resumed and not job.already_finished:
                console.say("resuming from the checkpoint")
            with fitted_blas(blas_threads), console.progress(job.product.operations, job.resumed) as advance:
                job.run(advance)
            _pass_on_notes(a, b, said, console)
            for message in job.product.undefined.warnings():
                console.warn(message)
            # From here on the job is as good as done, and an interruption could only misreport it.
            _ignore_signals()
            more = {name: getattr(args, name) for name in ("transpose_a", "transpose_b", "ranks_per_node")}
            return job.publish(more) | {_ALREADY_FINISHED: job.already_finished}


def finish(report: dict[str, Any], lost: list[int], args: argparse.Namespace, console: Console) -> None:
    for node in report["node_details"]:
        node["lost_ranks"] = [rank for rank in node["ranks"] if rank in lost]
        if node["lost_ranks"] == node["ranks"] and node["state"] != "faulty":
            node["state"] = "lost"
    already_finished = report.pop(_ALREADY_FINISHED, False)
    if args.report and not (already_finished and _describes_same_result(Path(args.report), report)):
        try:
            write_atomically(Path(args.report), json.dumps(report, indent=1).encode() + b"\n")
        except RunError as error:
            raise RunError(
                f"{report['output']} is written and verified, but its report is not: {error}"
            ) from None
    for line in summarise(report):
        console.say(line)
    for line, serious in troubles(report):
        (console.warn if serious else console.say)(line)


def _describes_same_result(path: Path, report: dict[str, Any]) -> bool:
    """Whether the file holds the report of the run that computed this result, which must not be lost."""
    try:
        if not path.is_file() or path.stat().st_size > LARGEST_REPORT:
            return False
        old = json.loads(path.read_bytes())
        (old_file, old_name), (file, name) = (
            split_spec(x["output"], must_exist=False) for x in (old, report)
        )
        # The earlier run may have named the file from another directory.
        same_file = old_file.samefile(file) if old_file.exists() else old_file.name == file.name
        keys = ("depth", "rows", "columns", "dtype")
        return same_file and old_name == name and all(old[key] == report[key] for key in keys)
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return False


def _pass_on_notes(a: Operand, b: Operand, said: set[str], console: Console) -> None:
    for operand in (a, b):
        for note in operand.notes:
            line = f"{operand.label}: {note.removeprefix('warning: ')}"
            if line not in said:
                said.add(line)
                (console.warn if note.startswith("warning: ") else console.note)(line)


def _warn_of_hopeless_drill(options: Options, nodes: int, console: Console) -> None:
    """Such a run would otherwise stand still for minutes without a word."""
    silent = [node for node, speed in options.straggle if speed == 0]
    if silent and (len(silent) == nodes or options.scheme == "uncoded"):
        reason = "no node is left" if len(silent) == nodes else "the uncoded scheme has no way"
        console.warn(
            f"node {silent[0]} will never answer, and {reason} to make up for it; "
            f"expect the run to fail after {options.timeout:g} s, or give a shorter --timeout"
        )


def _check_report(report: Path, others: list[Path]) -> None:
    if os.path.realpath(report) in map(os.path.realpath, others):
        raise InputError(f"--report {report} would replace an input or the output; choose another name")
    check_writable(report)


def _ignore_signals() -> None:
    for number in _ENDING_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    def interrupt(number: int, _: object) -> None:
        _ignore_signals()  # a second one must not break off the clean-up
        raise KeyboardInterrupt(signal.Signals(number).name)

    for number in _ENDING_SIGNALS:
        signal.signal(number, interrupt)
    try:
        yield
    except KeyboardInterrupt as cause:
        raise RunError(
            f"interrupted by {cause}; nothing was published; add --resume to keep the finished rounds"
        ) from None
    finally:
        _ignore_signals()
