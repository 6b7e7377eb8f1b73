import pytest

import pyrossm
from tests.quadrature import autoregression, series


@pytest.fixture(scope="package")
def sampled():
    """Default NUTS on the model that has a quadrature."""
    return pyrossm.fit(autoregression(), series(), method="nuts")
