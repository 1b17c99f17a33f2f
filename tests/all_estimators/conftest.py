import warnings

import pytest
from sklearn.exceptions import ConvergenceWarning


@pytest.fixture(autouse=True)
def only_convergence_warnings():
    """Small samples replace unstable lags often. A numerical warning is a fault."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.simplefilter("error", RuntimeWarning)
