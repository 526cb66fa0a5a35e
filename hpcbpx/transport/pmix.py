"""Requests to Open MPI's launcher, through the PMIx library that Open MPI has loaded."""

import ctypes
import os
import signal
import time

_EVERY_RANK = 0xFFFFFFFE
_BOOL, _INT = 1, 6
_DELIVERY_SECONDS = 0.05


class _Process(ctypes.Structure):
    _fields_ = (("namespace", ctypes.c_char * 256), ("rank", ctypes.c_uint32))


def kill_job(library: ctypes.CDLL) -> bool:
    """Have every rank killed. mpiexec takes that for a normal end: it prints nothing, and its status is 0.

    The caller must ignore SIGTERM.
    """
    try:
        # Hosts are killed one after another, and frozen ranks are woken first. A worker that lived to
        # see a peer's connection close would abort. This ends the workers, while their holders keep
        # the connections open.
        _control(library, b"pmix.jctrl.sig", ctypes.c_int(signal.SIGTERM), _INT)
        time.sleep(_DELIVERY_SECONDS)
        return _control(library, b"pmix.jctrl.kill", ctypes.c_bool(True), _BOOL)
    except (AttributeError, KeyError):  # an older PMIx
        return False


def _control(library: ctypes.CDLL, key: bytes, value: ctypes.c_int | ctypes.c_bool, kind: int) -> bool:
    library.PMIx_Info_create.restype = ctypes.c_void_p
    one = ctypes.c_size_t(1)
    order = ctypes.c_void_p(library.PMIx_Info_create(one))
    library.PMIx_Info_load(order, key, ctypes.byref(value), kind)
    job = _Process(os.environb[b"PMIX_NAMESPACE"], _EVERY_RANK)
    results, count = ctypes.c_void_p(), ctypes.c_size_t()
    return not library.PMIx_Job_control(
        ctypes.byref(job), one, order, one, ctypes.byref(results), ctypes.byref(count)
    )


def abort_job(library: ctypes.CDLL, status: int) -> bool:
    """What MPI_Abort does, after it has had mpiexec print ten lines about it."""
    request = getattr(library, "PMIx_Abort", None)
    return request is not None and request(status, None, None, ctypes.c_size_t(0)) == 0
