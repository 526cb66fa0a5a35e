"""Coded matrix multiplication over MPI. Only the names in ``__all__`` are public."""

import importlib
from typing import TYPE_CHECKING, Any

from hpcbpx.api import hooks as _hooks
from hpcbpx.errors import InputError, RunError
from hpcbpx.version import __version__

if TYPE_CHECKING:
    from hpcbpx.api.cluster import Cluster, multiply

__all__ = ["Cluster", "InputError", "RunError", "__version__", "multiply"]

_hooks.install()


def __getattr__(name: str) -> Any:
    # The command forks before NumPy starts its threads, so importing this package must not import NumPy.
    if name in ("Cluster", "multiply"):
        return getattr(importlib.import_module("hpcbpx.api.cluster"), name)
    raise AttributeError(f"module 'hpcbpx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
