"""What the command prints while it runs. Results go to stdout; progress and trouble go to stderr."""

import contextlib
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator

from hpcbpx.errors import InputError, RunError
from hpcbpx.host.environment import number

_FIRST_LINE_SECONDS = 5.0
_LONGEST_GAP_SECONDS = 300.0


def report_failure(error: Exception, where: str = "") -> int:
    """Print the one message, and return the exit status."""
    message = str(error)
    if isinstance(error, MemoryError):
        message = f"{where or 'the master'} ran out of memory; give a smaller --memory"
    elif not isinstance(error, InputError | RunError):
        if os.environ.get("HPCBPX_TRACEBACK"):
            traceback.print_exception(error)
        cause = f"{type(error).__name__}: {error}"
        message = f"{where or 'the run'} failed with {cause}; set HPCBPX_TRACEBACK=1 to see where"
    _write(f"error: {message}")
    return 2 if isinstance(error, InputError) else 1


def _write(line: str) -> None:
    # One write, since a launcher interleaves the output of its ranks.
    sys.stderr.write(f"hpcbpx: {line}\n")
    sys.stderr.flush()


class Console:
    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet

    def say(self, line: str) -> None:
        if not self._quiet:
            print(line, flush=True)

    def note(self, line: str) -> None:
        if not self._quiet:
            _write(line)

    def warn(self, line: str) -> None:
        _write(f"warning: {line}")

    @contextlib.contextmanager
    def progress(self, operations: float) -> Iterator[Callable[[float], None] | None]:
        """Yields a function that takes the share of the work that is done."""
        if self._quiet:
            yield None
        elif (columns := number("HPCBPX_TERMINAL")) or sys.stderr.isatty():
            from tqdm import tqdm

            layout = "{percentage:3.0f}% |{bar}| {rate_fmt}, {remaining} left"
            with tqdm(
                total=operations,
                unit="FLOP",
                unit_scale=True,
                bar_format=layout,
                leave=False,
                smoothing=0,
                ncols=columns or None,
            ) as bar:
                yield lambda share: bar.update(share * operations - bar.n)
        else:
            yield _log_lines(operations)


def _log_lines(operations: float) -> Callable[[float], None]:
    """Lines at growing intervals, so that a batch log stays short."""
    start = time.monotonic()
    due = _FIRST_LINE_SECONDS

    def advance(share: float) -> None:
        nonlocal due
        elapsed = time.monotonic() - start
        if elapsed >= due and 0 < share < 1:
            due = elapsed + min(elapsed, _LONGEST_GAP_SECONDS)
            rate, left = share * operations / elapsed / 1e9, elapsed * (1 - share) / share
            _write(f"{share:.0%} done at {rate:.1f} GFLOP/s, about {left:.0f} s left")

    return advance
