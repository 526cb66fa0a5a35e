"""Independent answers, and the promise that results are held to."""

import numpy as np


def random_matrix(rng, shape, dtype):
    dtype = np.dtype(dtype)
    if dtype.kind in "iu":
        return rng.integers(0 if dtype.kind == "u" else -100, 100, shape).astype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape) if dtype.kind == "c" else values).astype(dtype)


def error_over_bound(c, a, b):
    """The largest |C − AᵀB| as a share of tol·‖aᵢ‖·‖bⱼ‖, against a product in extended precision."""
    single = np.finfo(c.dtype).bits == 32
    real, complex_ = (np.float64, np.complex128) if single else (np.longdouble, np.clongdouble)
    a, b = (x.astype(complex_ if c.dtype.kind == "c" else real) for x in (a, b))
    norms = [np.sqrt(np.einsum("ij,ij->j", x, x.conj()).real) for x in (a, b)]
    bound = (2e-5 if single else 2e-13) * np.outer(*norms)
    error = np.abs(c - a.T @ b)
    if (error[bound == 0] != 0).any():
        return np.inf
    return float((error[bound > 0] / bound[bound > 0]).max(initial=0))


def assert_product(c, a, b, modulus=None):
    assert c.shape == (a.shape[1], b.shape[1])
    if a.dtype.kind in "biu" and b.dtype.kind in "biu":
        exact = a.astype(object).T @ b.astype(object) if len(a) else np.zeros(c.shape, object)
        assert c.dtype == np.int64
        assert (c.astype(object) == (exact % modulus if modulus else exact)).all()
    else:
        assert c.dtype == np.promote_types(np.result_type(a, b), np.float32)
        assert error_over_bound(c, a, b) <= 1
