"""All that the commands print. Results go to stdout; progress and trouble go to stderr.

Every line passes through `printable`, so no name of a file, dataset, host or code can steer the terminal.
"""

import contextlib
import io
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import TextIO

from hpcbpx.errors import InputError, RunError
from hpcbpx.host.environment import number
from hpcbpx.printable import printable

_PYTHONS_ERRORS, _PYTHONS_WARNING_FORMAT = getattr(sys.stdout, "errors", None), warnings.formatwarning
_FIRST_LINE_SECONDS = 5.0
_LONGEST_GAP_SECONDS = 300.0


def show(*lines: str) -> None:
    """Print the lines that are a command's result. If stdout cannot take them, the command fails."""
    sys.stdout.write("".join(f"{printable(line)}\n" for line in lines))


def show_page(text: str) -> None:
    """Print text of several lines. Names in it must be `printable` already, or they could add lines."""
    show(*text.split("\n"))


def prepare_streams() -> None:
    """Make stdout and stderr take any text, also where the command was started without them."""
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        if getattr(sys, name) is None:
            # The next file to be opened would take the free descriptor, and libraries would print into it.
            _discard(descriptor)
            setattr(sys, name, os.fdopen(descriptor, "w", closefd=False))
        if isinstance(stream := getattr(sys, name), io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = _format_warning


def restore_streams() -> None:
    """Undo `prepare_streams` for a user's script."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors=_PYTHONS_ERRORS)
    warnings.formatwarning = _PYTHONS_WARNING_FORMAT


def _format_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> str:
    """A library's warning may quote a name from the user's file."""
    return f"hpcbpx: warning: {printable(str(message))} ({category.__name__})\n"


def flush_results() -> None:
    """Fail here rather than at exit, where Python would print a complaint of its own."""
    try:
        sys.stdout.flush()
    except OSError:
        _discard(sys.stdout.fileno())
        raise


def _discard(descriptor: int) -> None:
    nowhere = os.open(os.devnull, os.O_WRONLY)
    if nowhere != descriptor:
        os.dup2(nowhere, descriptor)
        os.close(nowhere)
    os.set_inheritable(descriptor, True)


def report_failure(error: Exception, where: str = "") -> int:
    """Print the one message, with the tracebacks of workers that failed, and return the exit status."""
    message, *tracebacks = error.args if isinstance(error, RunError) else [str(error)]
    if isinstance(error, MemoryError):
        message = f"{where or 'the master'} ran out of memory; give a smaller --memory"
    elif not isinstance(error, InputError | RunError):
        if os.environ.get("HPCBPX_TRACEBACK"):
            _print(sys.stderr, *"".join(traceback.format_exception(error)).splitlines())
        cause = f"{type(error).__name__}: {error}"
        message = f"{where or 'the run'} failed with {cause}; set HPCBPX_TRACEBACK=1 to see where"
    # Python's own heading would make them look like a crash of the command itself.
    details = "\n".join(tracebacks).replace("Traceback (most recent call last)", "its calls, the latest last")
    _print(sys.stderr, f"hpcbpx: error: {message}", *(f"  {line}" for line in details.splitlines()))
    return 2 if isinstance(error, InputError) else 1


def _write(line: str) -> None:
    _print(sys.stderr, f"hpcbpx: {line}")


def _print(stream: TextIO, *lines: str) -> None:
    """A log that is full, or that nobody reads any more, neither ends a job nor changes its status."""
    try:
        # One write, since a launcher interleaves the output of its ranks.
        stream.write("".join(f"{printable(line)}\n" for line in lines))
        stream.flush()
    except OSError:
        _discard(stream.fileno())


class Console:
    """Prints the summary, notes, warnings and progress of a job; when quiet, only the warnings."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet

    def say(self, line: str) -> None:
        if not self._quiet:
            _print(sys.stdout, line)

    def note(self, line: str) -> None:
        if not self._quiet:
            _write(line)

    def warn(self, line: str) -> None:
        _write(f"warning: {line}")

    @contextlib.contextmanager
    def progress(self, operations: float, resumed: bool = False) -> Iterator[Callable[[float], None] | None]:
        """Yields a function that takes the share of the work that is done."""
        pace = _Pace(operations, resumed)
        if self._quiet:
            yield None
        elif (columns := number("HPCBPX_TERMINAL")) or sys.stderr.isatty():
            from tqdm import tqdm

            layout = "{percentage:3.0f}% |{bar}| {desc}"
            with tqdm(total=1, bar_format=layout, leave=False, miniters=0, ncols=columns or None) as bar:

                def advance(share: float) -> None:
                    bar.set_description_str(pace.outlook(share), refresh=False)
                    bar.update(min(share, 1) - bar.n)

                yield advance
        else:
            yield _log_lines(pace)


class _Pace:
    """Measures the rate. A resumed run is timed from its first progress, to leave out earlier work."""

    def __init__(self, operations: float, resumed: bool) -> None:
        self._operations = operations
        self._start = None if resumed else (time.monotonic(), 0.0)

    def outlook(self, share: float) -> str:
        """The rate and the time left, or nothing while they are unknown."""
        self._start = self._start or (time.monotonic(), share)
        elapsed, gained = time.monotonic() - self._start[0], share - self._start[1]
        if elapsed <= 0 or gained <= 0:
            return ""
        rate, left = gained * self._operations / elapsed / 1e9, elapsed * (1 - share) / gained
        return f"{rate:.1f} GFLOP/s, about {_duration(left)} left"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _log_lines(pace: _Pace) -> Callable[[float], None]:
    """Lines at growing intervals, so that a batch log stays short."""
    start = time.monotonic()
    due = _FIRST_LINE_SECONDS

    def advance(share: float) -> None:
        nonlocal due
        elapsed, outlook = time.monotonic() - start, pace.outlook(share)
        if elapsed >= due and outlook and share < 1:
            due = elapsed + min(elapsed, _LONGEST_GAP_SECONDS)
            _write(f"{share:.0%} done at {outlook}")

    return advance
