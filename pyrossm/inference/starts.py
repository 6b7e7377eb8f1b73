"""Starting values: guesses, overruled by what the user or the family gave, made feasible."""

import torch
from torch import Tensor

from pyrossm.inference.geometry import Geometry, Terrain
from pyrossm.inference.guesses import guess_matrices
from pyrossm.inference.objective import Likelihood, Point
from pyrossm.inference.summaries import Summary
from pyrossm.inference.trees import choose
from pyrossm.model.feasibility import make_feasible
from pyrossm.model.layout import Layout

_MEANS = ("m0", "drift", "offset", "B", "D")
MOST_MEANS = 48
_LARGE_BATCH = 100


def default_starts(layout: Layout, steps: int, problems: int = 1) -> int:
    """Fewer starts where a pass is dear, and a quarter as many for a large batch."""
    n, N = layout.states, layout.observed
    noise = 0 if layout.declared["R"].diagonal_only else N * N
    work = steps * (n * n * (4 * n + N) + noise * (n + N))
    starts = 32 if work < 4e5 else 16 if work < 2e6 else 8 if work < 2e7 else 2
    starts = min(starts, 16) if n == N == 1 else starts
    return max(2, starts // 4) if problems > _LARGE_BATCH else starts


def starting_point(
    likelihood: Likelihood,
    summary: Summary,
    problems: Tensor,
    preset: tuple[Tensor, Tensor],
    starts: int,
    seed: int,
) -> Point:
    """`starts` consecutive members for each of `problems`.

    `preset` holds values (problems, size) and the mask of those that the first start must use.
    """
    layout, (values, given) = likelihood.layout, preset
    problem = problems.repeat_interleave(starts)
    if starts == 1 and given.all():
        return likelihood.at_values(make_feasible(layout, values, ~given), problem)
    guessed = layout.project(guess_matrices(layout, summary, starts, seed), values[:, None])[0]
    kept = given[:, None] & (torch.arange(starts, device=given.device) == 0)[:, None]
    values, kept = torch.where(kept, values[:, None], guessed).flatten(0, 1), kept.flatten(0, 1)
    point = likelihood.at_values(make_feasible(layout, values, ~kept), problem)
    return _solve_means(likelihood, point, kept)


def _mean_parameters(layout: Layout) -> Tensor:
    """Parameters in which the log-likelihood is exactly quadratic, the levels first."""
    others = torch.cat([t.parameter for name, t in layout.terms.items() if name not in _MEANS])
    chosen = others[:0]
    for name in _MEANS:
        mine = layout.parameters_of(name)
        more = torch.cat([chosen, mine[~torch.isin(mine, others)]]).unique()
        chosen = more if len(more) <= MOST_MEANS else chosen
    return chosen


def _solve_means(likelihood: Likelihood, point: Point, kept: Tensor) -> Point:
    """Put the mean parameters at their exact maximum given the rest, wherever the data lie.

    The gradient is linear in them, so its differences give the exact Hessian.
    """
    layout = likelihood.layout
    at = _mean_parameters(layout)
    if not len(at) or kept[:, at].all():
        return point
    curvature = Geometry(Terrain(likelihood), point).curvature
    assert curvature is not None
    diagonal = curvature.diagonal()[:, at]
    unit = torch.where((diagonal > 0) & ~kept[:, at], diagonal.rsqrt(), 0).nan_to_num(0, 0)
    reach = 1 + (point.score[:, at] * unit).nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
    probes = point.values[:, None].repeat(1, len(at), 1)
    probes[:, torch.arange(len(at)), at] += reach * unit
    _, scores = likelihood.statistics(
        probes.flatten(0, 1), point.problem.repeat_interleave(len(at))
    )
    base = (
        likelihood.statistics(point.values, point.problem)[1] if likelihood.penalty else point.score
    )
    fall = (base[:, None, at] - scores[:, at].view(-1, len(at), len(at))) * (unit / reach)[:, None]
    fall = ((fall + fall.mT) / 2).nan_to_num(0, 0, 0)
    floor = likelihood.eps**0.6 * torch.eye(len(at)).to(fall)
    # Two rounds, since the first leaves an error in proportion to the distance that it covers.
    for _ in range(1 + bool((reach > 1e3).any())):
        step = torch.linalg.solve_ex(fall + floor, point.score[:, at] * unit).result * unit
        values = point.values.index_add(1, at, step.nan_to_num(0, 0, 0))
        trial = likelihood.at_values(make_feasible(layout, values, ~kept), point.problem)
        point = choose(trial.height > point.height, trial, point)
    return point
