import numpy as np
import pytest

import pyrossm
from tests.analysis.evidence.cases import QUICK, series, variances_model


@pytest.fixture(scope="session")
def short():
    y = series(30)
    y[[4, 17]] = np.nan
    return y


@pytest.fixture(scope="session")
def sampled(short):
    return pyrossm.fit(variances_model(), short, method="nuts", **QUICK)
