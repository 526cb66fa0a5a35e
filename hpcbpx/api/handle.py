"""How the user's side of the API calls the objects on the master's side."""

import weakref
from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from hpcbpx.api.nodes import Nodes
from hpcbpx.errors import InputError

Target = TypeVar("Target")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


class Handle(Generic[Target]):
    """Stands for an object in the master's process, which may or may not be this one.

    Calls take turns with those of other threads. Methods, arguments and results must pickle.
    """

    def __init__(self, nodes: Nodes, target: object, closed_message: str) -> None:
        self._nodes = nodes
        self._target = target
        self._closed_message = closed_message
        self._finalizer: weakref.finalize | None = None

    def call(
        self,
        method: Callable[Concatenate[Target, Arguments], Result],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """Return ``method(target, *args, **kwargs)``."""
        result: Result = self._run(method, args, kwargs, keep=False)
        return result

    def create(
        self,
        closed_message: str,
        factory: Callable[Concatenate[Target, Arguments], Result],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> "Handle[Result]":
        """As `call`, but the result stays with the master. Once it is closed, a call raises the message."""
        return Handle(self._nodes, self._run(factory, args, kwargs, keep=True), closed_message)

    def close_when_forgotten(self, last_method: Callable[[Target], None]) -> None:
        """The cluster's next call closes it. The garbage collector must not, since it may run at any time."""
        self._finalizer = weakref.finalize(self, self._nodes.forgotten.append, (self._target, last_method))

    def close(self, last_method: Callable[[Target], None]) -> None:
        """Call `last_method` unless the object or its cluster is closed, and let go of the object."""
        target, self._target = self._target, None
        if self._finalizer:
            self._finalizer.detach()

        def finish() -> None:
            if target is not None and self._nodes.is_reachable():
                self._nodes.discard(target, last_method)

        self._nodes.turns.clean_up(finish)

    def _run(
        self, function: Callable[..., object], args: tuple[Any, ...], kwargs: dict[str, Any], keep: bool
    ) -> Any:
        self._open_target()
        self._nodes.check_caller()
        with self._nodes.turns.take():
            # Another thread may have closed it while this one waited.
            target = self._open_target()
            while self._nodes.forgotten:
                self._nodes.discard(*self._nodes.forgotten.pop())
            return self._nodes.run(function, (target, *args), kwargs, keep)

    def _open_target(self) -> object:
        target = self._target
        if target is None or not self._nodes.is_open:
            raise InputError(self._closed_message)
        return target
