import os
import signal

# An idle OpenBLAS thread otherwise spins for a tenth of a second: in each new process, and after each GEMM.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")


def pytest_configure():
    """A shell starts a background job with Ctrl-C ignored, and several tests press it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
