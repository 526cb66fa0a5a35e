from tests.engine.conftest import one_blas_thread  # noqa: F401
