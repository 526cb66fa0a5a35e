"""Compiles kernels with numba and keeps their machine code on disk.

numba's own cache does not suit a cluster: it raises where no directory is writable, it misses changes
in the modules that a kernel calls, and ranks that compile different signatures at once race for the
numbered files of one index. Here each signature has one file, named after all that its code depends on.

That takes private parts of numba. With a release of numba that is not known to have them, `_PublicKernel`
gets as near as it can with numba's public cache.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import stat
import sys
import tempfile
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from hpcbpx.errors import InputError
from hpcbpx.numerics.compiling import compiling

_PACKAGE = Path(__file__).parent
# Whoever can write here can already replace the package's bytecode, so it needs no check of ownership.
_INSTALLED = _PACKAGE / "__pycache__"
_FORMAT = 1
_OLDEST_KNOWN_NUMBA, _NEWEST_KNOWN_NUMBA = (0, 60), (0, 68)
# Kernels allocate nothing, and without reference counts they compile and run faster.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
INLINE_OPTIONS: Any = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    import numba

    dispatcher = numba.njit(**_OPTIONS)(function)
    if dispatcher is function:
        raise InputError("NUMBA_DISABLE_JIT is set, but the kernels only run compiled; unset it")
    compiling.listen()
    if not _OLDEST_KNOWN_NUMBA <= numba.version_info.short <= _NEWEST_KNOWN_NUMBA:
        return _PublicKernel(function)
    dispatcher._cache = _DiskCache(function)
    return dispatcher


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call. It becomes a part of their code."""
    import numba

    return numba.njit(**INLINE_OPTIONS)(function)


@functools.cache
def cache_directory() -> Path | None:
    """Return where new kernels are stored, or None if each process has to compile its own."""
    for directory in _candidates():
        with contextlib.suppress(OSError):
            installed = directory == _INSTALLED
            directory.mkdir(0o777 if installed else 0o700, parents=True, exist_ok=True)
            if installed or _is_private(directory.lstat()):
                tempfile.TemporaryFile(dir=directory).close()
                return directory
    return None


def _candidates() -> Iterator[Path]:
    private = f"hpcbpx-{os.geteuid()}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, private).absolute()
    yield _INSTALLED
    home_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if home_cache.is_absolute():
        yield home_cache / private
    yield Path(os.environ.get("TMPDIR") or "/tmp", private).absolute()


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can change a file or directory. A symbolic link never passes."""
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.geteuid() and not shared and not stat.S_ISLNK(status.st_mode)


@functools.cache
def _sources_digest() -> bytes:
    sources = [_PACKAGE / "jit.py", _PACKAGE / "simd.py", *sorted(_PACKAGE.glob("*_kernels.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def _seal(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


class _PublicKernel:
    """A kernel in numba's own cache. Each signature gets a name, and so an index, of its own."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self.dispatchers: dict[tuple[Any, ...], Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        import numba

        signature = tuple(map(numba.typeof, arguments))
        if signature not in self.dispatchers:
            self.dispatchers[signature] = self._dispatcher_for(signature)
        return self.dispatchers[signature](*arguments)

    def _dispatcher_for(self, signature: tuple[Any, ...]) -> Any:
        import numba
        from llvmlite.binding import get_host_cpu_features, get_host_cpu_name

        # Hosts with different processors may share the directory.
        key = (str(signature), _sources_digest(), get_host_cpu_name(), get_host_cpu_features().flatten())
        function = self._function
        copy = types.FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
        copy.__qualname__ = f"{function.__name__}_{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}"
        with contextlib.suppress(RuntimeError, OSError):  # no directory is writable, or the disk is full
            dispatcher = numba.njit(cache=True, **_OPTIONS)(copy)
            dispatcher.compile(signature)
            return dispatcher
        return numba.njit(**_OPTIONS)(copy)


class _DiskCache:
    """The cache of one kernel, as a numba dispatcher uses it. It takes no locks: a rank may freeze."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = f"{function.__module__}.{function.__name__}"

    @property
    def cache_path(self) -> Path | None:
        return cache_directory()

    def load_overload(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        name = self._file_name(signature, context)
        for directory in (_INSTALLED, cache_directory()):
            if directory and (payload := self._read(directory / name)):
                return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        directory = cache_directory()
        if directory is None:
            return
        name = self._file_name(signature, compiled.target_context)
        payload = dumps(compiled._reduce())
        draft = directory / f"{name}.{os.urandom(8).hex()}"
        try:
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644), "wb") as file:
                file.write(_seal(name, payload) + payload)
            draft.replace(directory / name)
        except OSError:  # A full disk only costs the next process a compilation.
            with contextlib.suppress(OSError):
                draft.unlink()

    def _file_name(self, signature: Any, context: Any) -> str:
        import llvmlite
        import numba
        import numpy

        versions = (_FORMAT, sys.version, numba.__version__, llvmlite.__version__, numpy.__version__)
        key = (versions, context.codegen().magic_tuple(), str(signature), _sources_digest())
        return f"{self._function}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.kernel"

    @staticmethod
    def _read(path: Path) -> bytes | None:
        """Return a file's payload, unless it is missing, damaged or someone else's."""
        try:
            with path.open("rb") as file:
                if path.parent != _INSTALLED and not _is_private(os.fstat(file.fileno())):
                    return None
                seal, payload = file.read(32), file.read()
        except OSError:
            return None
        return payload if seal == _seal(path.name, payload) else None
