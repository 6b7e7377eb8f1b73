"""A fit reads only the sums that it asked for. The torch engine, which gives all, is the check."""

import pytest
import torch

from pyrossm import StateSpaceModel
from pyrossm.families import ARIMA, Structural
from pyrossm.inference.em.m_step import m_step
from pyrossm.inference.objective import Likelihood
from pyrossm.inference.optimise.preconditioner import Preconditioner, SearchSpace
from pyrossm.model.interface import parameterisation_of, read_data, values_of
from pyrossm.model.parameterisation.wanted import wanted_sums
from tests.dense import assert_same
from tests.kalman.problems import noise


def lags(**changes):
    """Two series with six lags each, whose shocks are correlated."""
    A = torch.diag(torch.ones(10), -2).tolist()
    A[0][0], A[1][11], A[0][3] = "a", "b", "c"
    Q = [[0] * 12 for _ in range(12)]
    Q[0][:2], Q[1][:2] = ["p", "r"], ["r", "q"]
    C = [[1, *[0] * 6, "d", *[0] * 4], [0, 1, *[0] * 10]]
    own = {"A": A, "Q": Q, "C": C, "R": "diagonal", "P0": 1, "drift": ["e", *[0] * 11]}
    return StateSpaceModel(12, 2, **own | changes)


MODELS = {
    "structural": lambda: Structural(season=10, autoregression=2),
    "cycle": lambda: Structural(season={"period": 10, "harmonics": 5}, cycle={"period": [3, 20]}),
    "arima": lambda: ARIMA((1, 1, 1), (0, 1, 1, 6)),
    "lags": lags,
}


def test_a_season_wants_nothing_and_lags_want_their_own_columns():
    assert wanted_sums(parameterisation_of(Structural(season=12))) == ((), ())
    assert wanted_sums(parameterisation_of(lags())) == ((0, 3, 7, 11), (0, 1))


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_the_curvature_and_the_m_step_are_those_of_all_the_sums(name):
    model = MODELS[name]()
    y, found = noise(40, model.observed).cumsum(0), []
    values = values_of(model).detach()[None]
    values = values.where(values != 0, 0.2)
    for engine in ("compiled", "scan"):
        likelihood = Likelihood(parameterisation_of(model), read_data(model, y), engine=engine)
        point = likelihood.at_values(values, torch.zeros(1, dtype=torch.long))
        local = Preconditioner(SearchSpace(likelihood), point)
        step = m_step(likelihood, point, exact=False)
        found.append(torch.cat([point.score, local.solve(local.gradient), step]))
    assert found[1].isfinite().all()
    assert_same(*found, 1e-7)


def test_a_matrix_from_outside_has_a_gradient_in_every_entry():
    y, A = noise(20, 2), torch.diag(torch.ones(10), -2).double().requires_grad_()
    for density in (
        lambda engine: lags(A=A).log_likelihood(y, engine=engine),
        lambda engine: lags().marginal(y, A=A, engine=engine).log_prob(y),
    ):
        slopes = [torch.autograd.grad(density(engine), A)[0] for engine in ("compiled", "scan")]
        assert slopes[1][:, 5].any()
        assert_same(*slopes)
