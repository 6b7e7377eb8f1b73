import numpy as np
import torch
from scipy.optimize import minimize

from pyrossm import StateSpaceModel
from pyrossm.inference.objective import Objective
from pyrossm.inference.optimise.lbfgs import LBFGS
from pyrossm.inference.optimise.preconditioner import SearchSpace
from pyrossm.inference.optimise.trace import Status, Trace


def student_regression(values, y):
    """The log density of y = a + b t + sqrt(r) e, with e from Student's t on 4 degrees."""
    a, b, r = values[..., None].unbind(-2)
    t = torch.linspace(-1, 1, y.shape[-1], dtype=y.dtype)
    return -(2.5 * ((y - a - b * t).square() / r / 4).log1p() + r.log() / 2).sum(-1)


class WithoutSums(Objective):
    def __init__(self, parameterisation, y):
        super().__init__(parameterisation, y.device)
        self.y, self.order = y, [parameterisation.names.index(name) for name in "abr"]

    def value_and_gradient(self, values, problem):
        values = values.clone().requires_grad_()
        value = student_regression(values[:, self.order], self.y[problem])
        return value.detach(), torch.autograd.grad(value.sum(), values)[0]


def test_an_objective_without_sums_is_maximised_within_its_bounds():
    A = {"structure": [["b"]], "bounds": [0, 1]}
    model = StateSpaceModel(1, 1, A=A, Q=1, R=["r"], offset=["a"], P0=1)
    slopes = np.array([[0.5], [3.0]])  # the second lies beyond its bound
    noise = np.random.default_rng(0).standard_t(4, (2, 60))
    y = torch.tensor(2 + slopes * np.linspace(-1, 1, 60) + noise / 2)
    objective = WithoutSums(model._parameterisation, y)
    start = objective.at_values(torch.full((2, 3), 0.7, dtype=y.dtype), torch.arange(2))
    trace = Trace(start)
    LBFGS(SearchSpace(objective), trace, 1e-12, 200).run(trace.running(), start)
    assert (trace.status == Status.CONVERGED).all()
    found = objective.parameterisation.natural(trace.coordinates)[:, objective.order]
    for own, series in zip(found, y, strict=True):
        peer = minimize(
            lambda x, series=series: -student_regression(torch.tensor(x), series).item(),
            [1, 0.5, 1],
            bounds=[(None, None), (0, 1), (1e-3, None)],
            tol=1e-13,
        )
        np.testing.assert_allclose(own, peer.x, atol=1e-4)
    assert found[1, 1] == 1
