"""A fit as a table: estimates, errors, intervals, criteria and what the reader should know."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.analysis.options import critical
from pyrossm.analysis.text import tabulate as as_text
from pyrossm.analysis.uncertainty.information import covariance_of
from pyrossm.analysis.uncertainty.information_criteria import criteria
from pyrossm.analysis.uncertainty.intervals import (
    Interval,
    at_draws,
    delta,
    limits,
    percentile,
    posterior_draws,
    quantiles,
    with_draws,
    within,
)
from pyrossm.analysis.uncertainty.notes import explain, method_of
from pyrossm.analysis.uncertainty.problems import Problems, groups_of, unfitted
from pyrossm.analysis.uncertainty.sampling import check_intervals, sample_for
from pyrossm.inference.result import Estimate
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.spec.literals import COVARIANCES

_MOST_ROWS = 300
_FORMATS = defaultdict(lambda: "#.5g", ess=".0f", r_hat=".3f")

Columns = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Print it, or read its parts.

    Attributes:
        columns: the table as plain arrays, with a row for each parameter of each series.
        level: of the intervals.
        criteria: as from `fit.criteria()`.
        warnings: in plain words. Every missing standard error is explained here.
        method: how the errors and intervals were made, in words.
    """

    columns: Columns
    level: float
    criteria: dict[str, Any]
    warnings: list[str]
    method: str
    _heading: list[str]
    _correlations: Columns
    _groups: tuple[str, ...] | None

    @property
    def table(self) -> Any:
        """The parameters as a pandas DataFrame, indexed by name, and first by series in a batch."""
        return _frame(self._named(self.columns))

    @property
    def correlations(self) -> Any:
        """The same for the correlations that the estimated covariances imply."""
        return _frame(self._named(self._correlations))

    def _named(self, columns: Columns) -> Columns:
        if self._groups is None or "series" not in columns:
            return columns
        return columns | {"series": np.array(self._groups, object)[columns["series"]]}

    def __repr__(self) -> str:
        tables = [_text(self._named(x)) for x in (self.columns, self._correlations)]
        parts = ["\n".join([*self._heading, self.method]), *tables, "\n".join(self.warnings)]
        return "\n\n".join(part for part in parts if part)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def _frame(columns: Columns) -> Any:
    import pandas as pd

    return pd.DataFrame(columns).set_index([k for k in ("series", "parameter") if k in columns])


def _text(columns: Columns) -> str:
    count = len(columns["parameter"])
    shown = count if "series" not in columns or count <= _MOST_ROWS else _MOST_ROWS // 10
    kept = {
        name.replace("_", " "): column
        for name, column in columns.items()
        if column.dtype.kind != "O" or any(column[:shown])
    }
    return as_text(kept, shown, formats=_FORMATS, missing="-") if count else ""


def parameter_columns(
    shape: torch.Size, names: list[str], order: list[int], **fields: Any
) -> Columns:
    """Long columns from fields of shape (..., len(names)), with the names in the given order."""
    count = shape.numel()
    out = {"series": np.arange(count).repeat(len(order))} if shape else {}
    out["parameter"] = np.tile(np.array(names, object)[order], count)
    for key, field in fields.items():
        array = field.cpu().numpy() if isinstance(field, Tensor) else field
        out[key] = array.reshape(count, len(names))[:, order].reshape(-1)
    return out


class Correlations:
    """One for each distinct estimated covariance between two noises that is constant in time."""

    def __init__(self, parameterisation: Parameterisation) -> None:
        self.parameterisation = parameterisation
        self.entries: dict[str, list[tuple[int, int]]] = {}
        for name in (k for k in COVARIANCES if not parameterisation.declared[k].covariates):
            distinct: dict[tuple[Hashable, ...], tuple[int, int]] = {}
            rows, columns, _ = parameterisation.dependence[name].arrays()
            cells = zip(rows.tolist(), columns.tolist(), strict=True)
            for i, j in sorted({(i, j) for i, j in cells if i > j}):
                forms = [parameterisation.entry_key(name, *at) for at in ((i, j), (i, i), (j, j))]
                distinct.setdefault(tuple(forms), (i, j))
            self.entries[name] = list(distinct.values())
        self.names = [f"corr({k}[{i}][{j}])" for k, own in self.entries.items() for i, j in own]

    def __call__(self, values: Tensor) -> Tensor:
        parts = [values[..., :0]]
        for name, entries in self.entries.items():
            if entries:
                S = self.parameterisation.matrix(name, values)[..., 0, :, :]
                (i, j) = zip(*entries, strict=True)
                parts.append(S[..., i, j] / (S[..., i, i] * S[..., j, j]).sqrt())
        return torch.cat(parts, -1).clamp(-1, 1)

    def tabulate(self, shape: torch.Size, **fields: Any) -> Columns:
        return parameter_columns(shape, self.names, list(range(len(self.names))), **fields)


def summary(
    fit: Estimate, level: float = 0.95, information: str = "observed", intervals: str = "auto"
) -> Summary:
    """Estimates, standard errors, intervals that respect the constraints, criteria and warnings.

    `Fit.summary` documents the rest.
    """
    arm, parameterisation = critical(level), Problems(fit).parameterisation
    check_intervals(fit, intervals, information)
    with torch.no_grad():
        if (draws := posterior_draws(fit, information)) is not None:
            return _of_posterior(fit, parameterisation, draws, level)
        found, sample = covariance_of(fit, information), sample_for(fit, intervals, information)
        low, high = (x.to(found.values) for x in limits(parameterisation_of(fit.model)))
        errors = found.errors
        estimate = found.values.masked_fill(unfitted(fit).view(-1, 1), torch.nan)
        wald = Interval(estimate, errors, *within(found.values, arm * errors, low, high))
        fields = with_draws(wald, sample, sample.values, level)._asdict()
        near = torch.minimum(found.values - low, high - found.values) < errors
        notes, warnings = explain(parameterisation, found, near, sample, bool(fit.batch_shape))
        columns = parameter_columns(
            fit.batch_shape,
            parameterisation.names,
            parameterisation.reading_order,
            **fields,
            note=notes,
        )
        correlations = Correlations(parameterisation)
        estimate, error = delta(fit, correlations, found)
        estimate = estimate.masked_fill(unfitted(fit)[..., None], torch.nan)
        one = torch.ones_like(estimate)
        implied = Interval(estimate, error, *within(estimate, arm * error, -one, one))
        if correlations.names and sample.sampled.any():
            implied = with_draws(implied, sample, at_draws(fit, correlations, sample), level)
    for name in parameterisation.derived:
        sources = ("A", "drift" if name == "m0" else "Q")
        if errors[:, torch.cat([parameterisation.parameters_of(x) for x in sources])].isnan().any():
            warnings.append(
                f"The stationary {name} has no standard error where it depends on these."
            )
    if information == "complete":
        warnings.append("Complete-data errors treat the states as seen, and so are too small.")
    warnings += sample.warnings("Wald's", level)
    table = correlations.tabulate(fit.batch_shape, **implied._asdict())
    how = method_of(found, sample, level, information, fit.method == "map")
    return assemble(fit, columns, table, level, how, warnings)


def _of_posterior(
    fit: Any, parameterisation: Parameterisation, draws: Tensor, level: float
) -> Summary:
    def describe(x: Tensor) -> dict[str, Tensor]:
        mean, sd, lower, upper = percentile(x.mean(0), x, level)
        median = quantiles(x, (0.5,))[0]
        return {"estimate": mean, "sd": sd, "lower": lower, "median": median, "upper": upper}

    priors = np.array(
        [fit.priors[name] for name in parameterisation.names] * fit.batch_shape.numel(), object
    )
    checks = {"r_hat": fit.posterior.r_hat, "ess": fit.posterior.ess, "prior": priors}
    columns = parameter_columns(
        fit.batch_shape,
        parameterisation.names,
        parameterisation.reading_order,
        **describe(draws),
        **checks,
    )
    correlations = Correlations(parameterisation)
    table = correlations.tabulate(fit.batch_shape, **describe(correlations(draws)))
    how = f"Posterior means and central {100 * level:g}% intervals from {len(draws):,} draws"
    return assemble(fit, columns, table, level, how, [])


def assemble(
    fit: Estimate, columns: Columns, correlations: Columns, level: float, how: str, own: list[str]
) -> Summary:
    """A summary with the heading and the warnings that belong to the fit itself."""
    found, statuses = criteria(fit), np.asarray(fit.status).reshape(-1)
    if fit.batch_shape:
        heading, count = [repr(fit).splitlines()[0]], int((statuses != "converged").sum())
        state = [f"{count:,} of the fits did not converge: see `status`."] * (count > 0)
    else:
        state = [] if fit.converged else [fit.message]
        diffuse = f", {found['n_diffuse']} diffuse" if found["n_diffuse"] else ""
        heading = [
            f"Fit by {fit.method}: {fit.status} after {fit.iterations} iterations",
            f"Observed cells {fit.n_obs:,}   Parameters {fit.n_params} "
            f"({found['n_identified']} identified{diffuse})",
            f"Log-likelihood {fit.log_likelihood:.4f}   AIC {found['aic']:.2f}   "
            f"AICc {found['aicc']:.2f}   BIC {found['bic']:.2f}",
        ]
    if fit.method not in ("em", "mle"):
        state.append("The criteria use the log-likelihood at these estimates, not its maximum.")
    warnings = [*state, *fit.warnings, *own]
    return Summary(
        columns, float(level), found, warnings, how, heading, correlations, groups_of(fit)
    )
