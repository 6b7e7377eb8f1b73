"""Named lag polynomials: their roots, and the bijectors that keep those within the circle."""

import numpy as np
import pytest
import torch

from pyrossm.families import ARIMA, VARMA

MODELS = [ARIMA((3, 1, 2), (1, 0, 2, 4)), VARMA(observed=2, order=(2, 1))]


def point(model):
    size = model._parameterisation.size
    return torch.from_numpy(np.random.default_rng(0).normal(size=(1, size)))


def test_the_roots_are_numpys_with_the_usual_signs():
    values = point(MODELS[0])
    for own in MODELS[0]._parameterisation.polynomials:
        sign = 1 if "ma" in own.names[0] else -1
        expected = np.abs(np.roots([1, *sign * values[0, own.at].numpy()]))
        np.testing.assert_allclose(own.moduli(values)[0].sort().values, np.sort(expected))


@pytest.mark.parametrize("model", MODELS)
def test_the_constraints_gradients_are_their_differences(model):
    constraints, values = model._parameterisation.constraints.invertible, point(model)
    steps = 1e-6 * torch.eye(values.shape[1], dtype=torch.float64)
    up, down = (constraints.measure(values + x)[0] for x in (steps, -steps))
    np.testing.assert_allclose(constraints.measure(values)[1][0], (up - down).T / 2e-6, atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_each_bijector_has_its_jacobian_and_ends_within_the_circle(model):
    values = point(model)
    several = [own for own in model._parameterisation.polynomials if len(own.at) > 1]
    for own, bijector in zip(several, model._priors.bijectors, strict=True):
        moved, stretch = bijector.forward(values)
        jacobian = torch.autograd.functional.jacobian(bijector.forward, values)[0][0, :, 0]
        assert own.moduli(moved).max() < 1
        assert stretch.item() == pytest.approx(jacobian.slogdet()[1].item(), abs=1e-6)
