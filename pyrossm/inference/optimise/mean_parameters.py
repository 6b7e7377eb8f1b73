"""The parameters of the mean, in which the log-likelihood is exactly quadratic.

One Newton step therefore maximises over them, which is generalised least squares.
"""

from functools import lru_cache

import torch
from torch import Tensor

from pyrossm.inference.objective import Likelihood, Objective, Point
from pyrossm.inference.optimise.preconditioner import Preconditioner, SearchSpace
from pyrossm.inference.pytree import choose
from pyrossm.model.parameterisation.feasibility import make_feasible
from pyrossm.model.parameterisation.interface import Parameterisation

_MEANS = ("m0", "drift", "offset", "B", "D")
MOST_MEANS = 48


@lru_cache(maxsize=8)
def _mean_parameters(parameterisation: Parameterisation) -> Tensor:
    """Parameters in which the log-likelihood is exactly quadratic, the levels first."""
    others = torch.cat(
        [t.parameter for name, t in parameterisation.dependence.items() if name not in _MEANS]
    )
    chosen = others[:0]
    if not parameterisation.is_linear:
        others = torch.cat([others, _not_affine(parameterisation, others)])
    for name in _MEANS:
        mine = parameterisation.parameters_of(name)
        more = torch.cat([chosen, mine[~torch.isin(mine, others)]]).unique()
        chosen = more if len(more) <= MOST_MEANS else chosen
    return chosen


def _not_affine(parameterisation: Parameterisation, others: Tensor) -> Tensor:
    """Parameters of the means that must be held, beside `others`, for the means to be linear in
    the rest: b in `a*b` or in `a*exp(b*x)`."""
    names = [name for name in _MEANS if parameterisation.declared[name].nonlinear]
    own = torch.cat([others[:0], *map(parameterisation.parameters_of, names)]).unique()
    own, weights = own[~torch.isin(own, others)], parameterisation.module_weights
    tried = own[~weights[own]][:MOST_MEANS]
    if not len(tried):
        return own
    base = parameterisation.typical_values()
    points = base.repeat(len(tried) + 1, 1)
    points[torch.arange(1, len(points)), tried] = base[tried] * 0.8 + 0.01
    changes = base.new_zeros(len(tried), len(base))  # [j, k]: whether moving j changes k's slope
    for name in names:
        slopes = parameterisation.derivatives(name, points)[0]
        moved = ~slopes[1:].isclose(slopes[:1], 1e-12, 0).all(1) | (slopes[0] == 0).all(0)
        changes.index_add_(1, parameterisation.dependence[name].parameter, moved.to(base))
    linked = (changes[:, tried] > 0).tolist()
    free: list[int] = []
    for j in range(len(tried)):
        free += [j] * (not any(linked[j][k] or linked[k][j] for k in (*free, j)))
    return own[~torch.isin(own, tried[free])]


def solve_means(likelihood: Likelihood, point: Point, kept: Tensor | None = None) -> Point:
    """Put the mean parameters at their exact maximum given the rest, wherever the data lie.

    The gradient is linear in them, so its differences give the exact Hessian. `kept` marks
    the values (batch, size) that must stay.
    """
    parameterisation = likelihood.parameterisation
    at = _mean_parameters(parameterisation)
    movable = torch.zeros_like(point.values, dtype=torch.bool).index_fill(1, at, True)
    movable = movable if kept is None else movable & ~kept
    if not movable.any():
        return point
    curvature = Preconditioner(SearchSpace(likelihood), point).curvature
    assert curvature is not None
    diagonal = curvature.diagonal()[:, at]
    unit = torch.where((diagonal > 0) & movable[:, at], diagonal.rsqrt(), 0).nan_to_num(0, 0)
    reach = 1 + (point.score[:, at] * unit).nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
    probes = point.values[:, None].repeat(1, len(at), 1)
    probes[:, torch.arange(len(at)), at] += reach * unit
    _, scores = likelihood.value_and_gradient(
        probes.flatten(0, 1), point.problem.repeat_interleave(len(at))
    )
    base = (
        likelihood.value_and_gradient(point.values, point.problem)[1]
        if likelihood.penalty
        else point.score
    )
    fall = (base[:, None, at] - scores[:, at].view(-1, len(at), len(at))) * (unit / reach)[:, None]
    fall = ((fall + fall.mT) / 2).nan_to_num(0, 0, 0)
    floor = likelihood.eps**0.6 * torch.eye(len(at)).to(fall)
    # Two rounds, since the first leaves an error in proportion to the distance that it covers.
    for _ in range(1 + bool((reach > 1e3).any())):
        step = torch.linalg.solve_ex(fall + floor, point.score[:, at] * unit).result * unit
        values = point.values.index_add(1, at, step.nan_to_num(0, 0, 0))
        coordinates = torch.where(
            movable, make_feasible(parameterisation, values, movable), point.coordinates
        )
        trial = likelihood.evaluate(coordinates, point.problem)
        point = choose(trial.objective_value > point.objective_value, trial, point)
    return point


class Concentrated(Objective):
    """The likelihood with the mean parameters at their maximum wherever it is evaluated.

    This is variable projection (Golub and Pereyra 1973). It costs a pass for each such parameter,
    and straightens a valley along which they change steeply with the rest.
    """

    has_sums = True

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood.parameterisation, likelihood.series.device)
        self.likelihood, self.eps, self.whittle = likelihood, likelihood.eps, likelihood.whittle

    def evaluate(self, coordinates: Tensor, problem: Tensor) -> Point:
        return solve_means(self.likelihood, self.likelihood.evaluate(coordinates, problem))
