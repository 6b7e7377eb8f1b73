"""The compiled engine on float32 tensors. The torch engines' case is in `test_portable`."""

import torch

from pyrossm import kalman
from tests.dense import assert_same, dense_moments, random_problem
from tests.kalman.problems import convert


def test_covariances_stay_symmetric_and_definite_on_a_long_series():
    system, data = random_problem(batch=1, n=4, T=10_000)
    found = kalman.smooth(*convert(system, data, torch.Tensor.float), "compiled")
    for cov in (found.cov, found.filtered_cov):
        assert cov.dtype == torch.float32
        assert torch.equal(cov, cov.mT)
        assert torch.linalg.eigvalsh(cov.double()).min() > 0

    # The filter forgets its start, so the last rows alone give its last covariance.
    last = kalman.Data(*(x[:, -30:] for x in data[:3]))
    assert_same(found.cov[:, -1], dense_moments(system, last).cov[:, -1], 1e-5)
