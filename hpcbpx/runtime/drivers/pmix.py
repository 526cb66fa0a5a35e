"""Requests to Open MPI's launcher, through the PMIx library that Open MPI has loaded."""

import ctypes
import os

_EVERY_RANK = 0xFFFFFFFE
_BOOL = 1


class _Process(ctypes.Structure):
    _fields_ = (("namespace", ctypes.c_char * 256), ("rank", ctypes.c_uint32))


def kill_job(library: ctypes.CDLL) -> bool:
    """Have every rank killed. mpiexec takes that for a normal end: it prints nothing, and its status is 0."""
    try:
        library.PMIx_Info_create.restype = ctypes.c_void_p
        one = ctypes.c_size_t(1)
        order = ctypes.c_void_p(library.PMIx_Info_create(one))
        library.PMIx_Info_load(order, b"pmix.jctrl.kill", ctypes.byref(ctypes.c_bool(True)), _BOOL)
        job = _Process(os.environb[b"PMIX_NAMESPACE"], _EVERY_RANK)
        results, count = ctypes.c_void_p(), ctypes.c_size_t()
        return not library.PMIx_Job_control(
            ctypes.byref(job), one, order, one, ctypes.byref(results), ctypes.byref(count)
        )
    except (AttributeError, KeyError):  # an older PMIx
        return False


def abort_job(library: ctypes.CDLL, status: int) -> bool:
    """What MPI_Abort does, after it has had mpiexec print ten lines about it."""
    request = getattr(library, "PMIx_Abort", None)
    return request is not None and request(status, None, None, ctypes.c_size_t(0)) == 0
