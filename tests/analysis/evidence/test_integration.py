"""The Monte Carlo errors describe how far the estimates really scatter."""

import pytest
import torch

from pyrossm.analysis.evidence import integration

COPIES = 60


def density(z):
    """Of the logs of two standard exponentials, whose constant is one."""
    return (z - z.exp()).sum(2)


@pytest.mark.parametrize("method", ["importance", "bridge"])
def test_the_error_is_calibrated(method):
    generator = torch.Generator().manual_seed(0)
    unit = torch.eye(2, dtype=torch.float64).repeat(COPIES, 1, 1)
    arguments = [density, integration.Proposal(unit[:, 0], unit)]
    if method == "bridge":
        draws = torch.empty(4, 100, COPIES, 2, dtype=torch.float64)
        # Repeats stand for a chain's autocorrelation.
        arguments.append(draws.exponential_(generator=generator).log().repeat_interleave(5, 1))
    found = getattr(integration, method)(*arguments, generator)
    scores = found.value / found.error
    assert abs(scores.mean()) < 0.5
    assert 0.7 < scores.std() < 1.4
