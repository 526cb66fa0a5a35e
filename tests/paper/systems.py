from hpcbpx.paper.system import System


def system(scheme, **changes):
    """The first row of Table VI, with changes."""
    n = 106 if scheme == "amds" else 137
    table_six = {"n": n, "k": 100, "b": 100, "sigma": 7, "eps": 3, "c": 50, "rho": 50, "mu": 1}
    return System.checked(scheme=scheme, **table_six | changes)
