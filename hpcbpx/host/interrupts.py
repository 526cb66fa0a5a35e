"""Put off Ctrl-C and alarms until the master waits for a reply.

Their handlers raise exceptions. One raised at a random place could lose a reply or half update the master's
state, and a program that catches it would then find its cluster hanging.
"""

import contextlib
import contextvars
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType

try:  # the same functions without their conversion to enums, which costs as much as a small product
    import _signal as signal  # type: ignore[import-not-found]
except ImportError:
    import signal

_SIGNALS = (signal.SIGINT, signal.SIGALRM)
_CHECK_SECONDS = 0.05
_handlers: dict[int, Callable[[int, FrameType | None], object]] = {}
_pending: dict[int, FrameType | None] = {}
_is_held = contextvars.ContextVar("held", default=False)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """In this block the handlers run in `check`, at the block's end, or when a signal comes a second time."""
    if _handlers or not _is_main_thread():
        yield
        return
    handlers = {int(number): handler for number in _SIGNALS if callable(handler := signal.getsignal(number))}
    try:
        _handlers.update(handlers)
        for number in handlers:
            signal.signal(number, _put_off)
        yield
    finally:
        _handlers.clear()
        for number, handler in handlers.items():
            if signal.getsignal(number) is _put_off:  # a handler may have installed another
                signal.signal(number, handler)
        _run_pending(handlers)


@contextlib.contextmanager
def held() -> Iterator[None]:
    """As `deferred`, for clean-up that waits for replies: `check` does nothing."""
    token = _is_held.set(True)
    try:
        with deferred():
            yield
    finally:
        _is_held.reset(token)


def check() -> None:
    """Run the handlers that were put off. Call it where an exception does no harm."""
    if _pending and _is_main_thread() and not _is_held.get():
        _run_pending(_handlers)


def sleep(seconds: float) -> None:
    """As `time.sleep`, with a `check` now and then."""
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0:
        time.sleep(min(left, _CHECK_SECONDS))
        check()


def _put_off(number: int, frame: FrameType | None) -> None:
    is_repeated = number in _pending
    _pending[number] = frame
    if is_repeated and number in _handlers:
        _run_pending(_handlers)


def _run_pending(handlers: dict[int, Callable[[int, FrameType | None], object]]) -> None:
    if _pending:
        number, frame = _pending.popitem()
        try:
            handlers[number](number, frame)
        finally:
            _run_pending(handlers)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
