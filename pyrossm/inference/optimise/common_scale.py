"""Concentrating the likelihood in a common scale (Durbin and Koopman 2012, section 2.10.2).

If every covariance is multiplied by c, the innovations stay as they are and their variances are
multiplied by c. Where only covariances are estimated, one pass therefore gives the point at any c,
and at the best one. That takes a dimension out of the search, and a start's largest error.
"""

from functools import lru_cache

import torch
from torch.linalg import vecdot

from pyrossm.inference.objective import Objective, Point
from pyrossm.kalman import Sums
from pyrossm.model.parameterisation.interface import Parameterisation

_MOST = 1e3
"""The largest factor either way. Beyond it, the new value is lost in the old one's rounding."""


@lru_cache(maxsize=8)
def has_common_scale(p: Parameterisation) -> bool:
    """Whether only Q and R are estimated, without bounds, and no variance is known but zero."""
    if not p.is_linear or p.stationary or p.unfactored or not set(p.estimated) <= {"Q", "R"}:
        return False
    bounded = p.constraints or any(group.domain.boxed for group in p.groups)
    return not (bounded or any(p.fixed[name].any() for name in ("Q", "R", "P0")))


def has_one_ratio(p: Parameterisation) -> bool:
    """Whether the ratio of two variances is all that is left beside a common scale."""
    return p.size == 2 and bool((p.lower == 0).all()) and has_common_scale(p)


def at_best_scale(objective: Objective, point: Point) -> Point:
    """The point with all covariances multiplied by the factor that suits them best.

    Of its sums, only `outer` and `precision` of the two equations hold, and the counts.
    """
    statistics, values = point.statistics, point.values
    precision = objective.regressions.precision(statistics)
    # The effective number of cells, and by how much the squared standardised innovations exceed it.
    cells, excess = vecdot(values, precision), 2 * vecdot(values, point.score)
    scale = (excess / cells).nan_to_num_(0, 0, 0).add_(1).clamp_(1 / _MOST, _MOST)
    inverse = scale.reciprocal()
    squares = cells + excess
    rise = (squares - squares * inverse - cells * scale.log()).nan_to_num_(0, 0, 0)

    def scaled(sums: Sums) -> Sums:
        own = inverse.view(-1, *[1] * (sums.outer.ndim - 1))
        return sums._replace(outer=sums.outer * own * own, precision=sums.precision * own)

    column = inverse.unsqueeze(1)
    score = torch.add(point.score * column, precision * column - precision, alpha=0.5) * column
    return point._replace(
        coordinates=point.coordinates * column.rsqrt(),
        values=values / column,
        objective_value=point.objective_value.add(rise, alpha=0.5),
        score=score,
        statistics=statistics._replace(
            state=scaled(statistics.state), observation=scaled(statistics.observation)
        ),
    )
