import pytest
from threadpoolctl import threadpool_limits

from hpcbpx.scheduler import settings


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """These matrices are tiny, and idle BLAS threads spin against the other test process."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def few_reviews(monkeypatch):
    """For tests of the numbers alone. A tiny product with a dead node is otherwise mostly reviews."""
    monkeypatch.setattr(settings, "REVIEW_SECONDS_RANGE", (0.02, settings.REVIEW_SECONDS_RANGE[1]))
