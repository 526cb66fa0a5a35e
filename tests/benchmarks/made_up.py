"""Results with chosen times, for the code that judges and prints them."""

from benchmarks.results import Results

HARDWARE = {"cpu": "Some CPU", "cores": 2, "memory_gib": 8, "blas": "openblas 0.3", "blas_kernel": "Zen"}


def run(contender, day, seconds=None, status="ok", shape="square", **more):
    made = {"shape": shape, "day": day, "contender": contender, "status": status, "commit": "abc"} | more
    return made if seconds is None else made | {"seconds": seconds}


def results(*runs, one_core=6.0):
    """With 6 s on one core, the limit is 4 s on a good day and 4.8 s with a frozen node."""
    reference = [run("numpy-one-core", "unthrottled", one_core)] if one_core else []
    return Results(hardware=HARDWARE, runs=[*reference, *runs])
