import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """These matrices are tiny, and idle BLAS threads spin against the other test process."""
    with threadpool_limits(1):
        yield
