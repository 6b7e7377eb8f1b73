"""The likelihood under a weak reference prior, in the coordinates in which it is sampled.

The prior has no unit of measure, and was chosen for the coverage of its intervals:

- It is flat in the coefficients, which are thus integrated out of the variances, as in REML.
- It is flat in standard deviations, or in a block's Cholesky factor, so that a variance near zero
  keeps a finite weight. If Q and R have no known part it is divided by their common scale. A
  regression then has Jeffreys's 1 / sigma, and so its exact t and chi-squared intervals. One series
  is a single draw of the first state, so a deviation in P0 needs a proper prior, the half-Cauchy.
- An autoregression held within (-1, 1) has Jeffreys's arcsine prior. If noise alone drives its
  state, that is multiplied by the root of the state's share of the observed variance: like
  Jeffreys's prior, it gives no weight to where the coefficient has no effect.
- It is flat in the means that m0, drift and offset give the data, and not in those constants, which
  would put infinite weight where A hides one of them; see `means`.
- An intercept or an input's effect builds up in a persistent state, so that fewer of its values fit
  there, and A would be drawn down. As in Jeffreys's prior, A has the weight of that gain:
  1 / sqrt(1 - 2 rho A + A^2), where rho is the autocorrelation of the state's steadiest regressor,
  levelled off within 2 / T of the pole.
- A name in a computed entry, and a rate other than a variance, has its proper default prior: the
  likelihood often levels off in these, as in `exp(c)`. One that multiplies a variance is divided by
  its root, so that near zero it too is flat in the standard deviation. So is a state's own rate
  of decay, which near zero then has the arcsine prior of its steps.
"""

import math

import torch
from torch import Tensor

from pyrossm.analysis.uncertainty.means import Means
from pyrossm.analysis.uncertainty.problems import Problems
from pyrossm.inference.bayes.default_priors import default_priors
from pyrossm.model.parameterisation.domains import Box, SemiDefinite
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.signs import reported_lower
from pyrossm.model.priors import Priors
from pyrossm.model.priors.region import Region
from pyrossm.model.spec.literals import COVARIANCES

_UNIT_ROOT = 1 - 1e-5


class Reference:
    """The reference posterior of each problem. Points and values are (rows, draws, size).

    A point holds the parameterisation's coordinates, but the arcsine of an autoregression, the
    root of a rate of decay or of a name that multiplies a variance, and those means.

    Attributes:
        low, high: (size,), the box in which the points lie.
        floor, ceiling: its sides at which a true value may lie, or infinite: not a unit root.
    """

    def __init__(self, problems: Problems, units: Tensor) -> None:
        """`units` (problems, size) make the variances comparable; see `Problems.units`."""
        self.likelihood, self.parameterisation = problems.likelihood, problems.parameterisation
        parameterisation, like = self.parameterisation, problems.values
        self.region = Region(parameterisation)
        self.lower = reported_lower(parameterisation).to(like)
        self.upper = parameterisation.upper.to(like)
        self.proper = (
            parameterisation.nonlinear[: parameterisation.unfactored].nonzero()[:, 0].tolist()
        )
        decays = _decays(parameterisation)
        self.squares = _variance_factors(parameterisation, self.proper) + decays
        if self.proper:
            none = Priors(parameterisation.to(torch.float64, torch.device("cpu")), {})
            defaults = Priors(none.parameterisation, default_priors(self.likelihood, none))
            self.scalars = defaults.scalars(self.proper)
        self.angles = _autoregressions(parameterisation)
        self.undriven = _undriven_states(parameterisation, self.angles)
        self.means, self.steps = Means(problems), _lengths(problems)
        self.driven, self.rho = _regressors(problems, self.means)
        self.scaled = _scaled_variances(parameterisation)
        first = parameterisation.parameters_of("P0").tolist()
        self.initial = [
            k for k in first if self.lower[k] >= 0 and k not in self.scaled + self.proper
        ]
        self.units, self.weights = units, torch.zeros_like(units)
        self.weights[:, self.scaled] = 1 / units[:, self.scaled]
        self.low, self.high = parameterisation.coordinate_bounds()
        roots = _roots(parameterisation)
        self.low[roots] = self.low[roots].clamp(min=0)
        self.low[self.proper] = self.lower[self.proper]
        for edge in (self.low, self.high):
            edge[self.squares] = _signed_root(edge[self.squares])
            edge[self.angles] = edge[self.angles].asin()
        self.floor, self.ceiling = self.low.clone(), self.high.clone()
        self.floor[[k for k in self.angles if self.lower[k] < -_UNIT_ROOT]] = -math.inf
        self.ceiling[[k for k in self.angles if self.upper[k] > _UNIT_ROOT]] = math.inf
        self.ceiling[[k for k in decays if self.upper[k] == 0]] = math.inf

    def points(self, values: Tensor, rows: Tensor) -> Tensor:
        """The points of values that are first moved within their bounds. A block that is not
        semi-definite gives NaN."""
        values = values.clamp(self.lower, self.upper)
        points = self.parameterisation.coordinates(self.means.from_constants(values, rows))
        points[..., self.angles] = points[..., self.angles].asin()
        points[..., self.squares] = _signed_root(points[..., self.squares])
        return points

    def values(self, points: Tensor, rows: Tensor) -> Tensor:
        values = self.parameterisation.natural(points)
        values[..., self.squares] *= values[..., self.squares].abs()
        for k in self.angles:
            values[..., k] = values[..., k].sin().clamp(self.lower[k], self.upper[k])
        return self.means.to_constants(values, rows)

    def log_likelihood(self, values: Tensor, rows: Tensor) -> Tensor:
        """(rows, draws), of values (rows, draws, size); -inf where they break a constraint."""
        flat = values.flatten(0, 1)
        found = self.likelihood.log_likelihood(flat, rows.repeat_interleave(values.shape[1]))
        if self.region.constrained:
            found[~self.region.holds(flat)] = -math.inf
        return found.view(values.shape[:2])

    def log_density(self, points: Tensor, rows: Tensor) -> Tensor:
        """(rows, draws), less a constant, of points (rows, draws, size)."""
        inside = points.clamp(self.low, self.high)
        values = self.values(inside, rows)
        density = self.log_likelihood(values, rows) + self._log_prior(values, rows)
        outside = (points - inside).abs_() @ torch.ones_like(self.low) != 0
        return density.nan_to_num_(*[-math.inf] * 3).masked_fill_(outside, -math.inf)

    def _log_prior(self, values: Tensor, rows: Tensor) -> Tensor:
        squared = torch.ones_like(values[..., 0])
        if self.scaled:
            squared /= (values @ self.weights[rows, :, None])[..., 0]
        for k in self.initial:
            squared /= (1 + values[..., k] / self.units[rows, k, None]).square()
        for state in self.undriven:
            A, Q, R = (self._diagonal(name, values) for name in "AQR")
            loadings = self.parameterisation.fixed["C"][0, 0, :, state]
            seen = loadings != 0
            noise = 1 / (loadings[seen].square() / R[..., seen]).sum(-1)
            squared *= Q[..., state] / (Q[..., state] + (1 - A[..., state].square()) * noise)
        if self.driven:
            A, rho = self._diagonal("A", values)[..., self.driven], self.rho[rows, None]
            floor = 1 - rho.square() + (2 / self.steps[rows, None, None]) ** 2
            squared /= ((A - rho).square() + floor).prod(-1)
        if not self.proper:
            return squared.log_() / 2
        proper = self.scalars.kernel(values[..., self.proper].cpu(), rows.cpu()[:, None])[0]
        return squared.log_() / 2 + proper.sum(-1).to(squared)

    def _diagonal(self, name: str, values: Tensor) -> Tensor:
        matrix = self.parameterisation.matrix(name, values)
        if self.parameterisation.declared[name].diagonal_only:
            return matrix[..., 0, :]
        return matrix[..., 0, :, :].diagonal(dim1=-2, dim2=-1)


def _roots(parameterisation: Parameterisation) -> list[int]:
    """The coordinates whose sign means nothing: standard deviations, and a factor's diagonal."""
    found = []
    for group in parameterisation.groups:
        domain, at = group.domain, torch.arange(group.at.start, group.at.stop)
        if isinstance(domain, SemiDefinite):
            at = at[domain.row == domain.column]
        found += [] if isinstance(domain, Box) else at.tolist()
    return found


def _signed_root(x: Tensor) -> Tensor:
    return x.abs().sqrt().copysign(x)


def _decays(parameterisation: Parameterisation) -> list[int]:
    """In continuous time, the parameters that are a rate on A's diagonal and make it negative."""
    if not parameterisation.context.continuous:
        return []
    terms = parameterisation.dependence["A"]
    targets = parameterisation.like.new_full(terms.row.shape, -1)
    signs = parameterisation.solve_entries("A", targets)[terms.row == terms.column].tolist()
    lower, upper = parameterisation.lower, parameterisation.upper
    own = zip(terms.parameter[terms.row == terms.column].tolist(), signs, strict=True)
    return sorted({k for k, x in own if (x < 0 and upper[k] <= 0) or (x > 0 and lower[k] >= 0)})


def _variance_factors(parameterisation: Parameterisation, among: list[int]) -> list[int]:
    """Those that cannot be negative, and act only in covariances, which are linear in them."""
    linear = {}
    for name in COVARIANCES if among else ():
        pairs = parameterisation.dependence[name]
        second = parameterisation.derivatives(name, parameterisation.typical_values())[1]
        linear[name] = pairs.row >= 0 if second is None else (second == 0).flatten(0, -2).all(0)
    own = set(parameterisation.confined_to(linear))
    return [k for k in among if k in own and parameterisation.lower[k] >= 0]


def _scaled_variances(parameterisation: Parameterisation) -> list[int]:
    """The variances of Q and R, if the two have no known part and so can grow together."""
    own = {k for name in "QR" for k in parameterisation.parameters_of(name).tolist()}
    unfactored = range(parameterisation.unfactored)
    known = (
        parameterisation.fixed[k].any() or parameterisation.declared[k].nonlinear for k in "QR"
    )
    if own.intersection(unfactored) or any(known):
        return []
    return sorted(k for k in own if parameterisation.lower[k] >= 0)


def _autoregressions(parameterisation: Parameterisation) -> list[int]:
    """The parameters that stand on the diagonal of A and are bounded within [-1, 1]."""
    terms = parameterisation.dependence["A"]
    alone = parameterisation.jacobian("A", parameterisation.typical_values()) == 1
    alone &= ~parameterisation.nonlinear[terms.parameter]
    own = terms.parameter[(terms.row == terms.column) & alone].unique().tolist()
    return [k for k in own if parameterisation.lower[k] >= -1 and parameterisation.upper[k] <= 1]


def _undriven_states(parameterisation: Parameterisation, autoregressions: list[int]) -> list[int]:
    """The states that have such a parameter, an estimated variance, known loadings and no input."""
    declared = parameterisation.declared
    A = parameterisation.dependence["A"]
    Q = parameterisation.dependence["Q"]
    if any(declared[name].time_varying or declared[name].batch_shape for name in "ABCQR"):
        return []
    fed, inputs, loadings = (declared[name].support() for name in "ABC")
    return [
        state
        for state, k in zip(A.row.tolist(), A.parameter.tolist(), strict=True)
        if k in autoregressions
        and (A.row == state).sum() == fed[state].sum() == fed[state, state] == 1
        and not parameterisation.fixed["A"][0, 0, state, state]
        and state in Q.row
        and not inputs[state].any()
        and loadings[:, state].any()
        and state not in parameterisation.dependence["C"].column
    ]


def _regressors(problems: Problems, means: Means) -> tuple[list[int], Tensor]:
    """The states that estimate their own coefficient in A and an intercept or an input's effect,
    and the highest uncentred autocorrelation (problems, those states) among these regressors."""
    parameterisation = problems.parameterisation
    u = problems.likelihood.data.u
    B = problems.parameterisation.dependence["B"]
    lagged, squares = (
        problems.likelihood.by_problem(x.sum(1)).sum(1) for x in (u[:, 1:] * u[:, :-1], u.square())
    )
    inputs = (lagged / squares).nan_to_num(0)[:, B.column]
    rho = inputs.new_full((len(inputs), parameterisation.states), -1)
    rho.scatter_reduce_(1, B.row.expand_as(inputs), inputs, "amax")
    constant = [*parameterisation.dependence["drift"].row.tolist(), *means.offsets]
    rho[:, constant] = 1
    # Being flat in a stationary mean gives that weight already.
    states = means.persistent & {*B.row.tolist(), *constant} - set(means.stationary)
    return sorted(states), rho[:, sorted(states)]


def _lengths(problems: Problems) -> Tensor:
    """The rows (problems,) of each problem's longest series."""
    lengths = problems.likelihood.data.lengths
    if lengths is None:
        return problems.values.new_full(problems.all.shape, problems.steps)
    return problems.likelihood.by_problem(lengths).amax(1).double()
