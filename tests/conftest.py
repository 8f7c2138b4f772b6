import pytest
import scipy.linalg  # noqa: F401 (so that the limit below reaches SciPy's BLAS too)
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="session")
def references_on_one_thread():
    """The tests run in several processes, whose reference simulations would otherwise fight over the cores."""
    with threadpool_limits(1):
        yield
