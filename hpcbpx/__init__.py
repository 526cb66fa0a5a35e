"""Coded matrix multiplication over MPI. Only the names in ``__all__`` are public."""

from hpcbpx.errors import InputError, RunError
from hpcbpx.version import __version__

__all__ = ["InputError", "RunError", "__version__"]
