"""Every method on one model, side by side."""

import time
from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.analysis import uncertainty
from pyrossm.analysis.plots import histograms
from pyrossm.analysis.prediction.transformed import transformed
from pyrossm.analysis.text import plain_list, tabulate
from pyrossm.analysis.uncertainty.problems import NO_ESTIMATE, estimates
from pyrossm.api import estimation, fitting
from pyrossm.api.crosscheck import disagreements, verification
from pyrossm.api.crosscheck.disagreements import Dispute, Draws, PointEstimate
from pyrossm.api.result import Fit
from pyrossm.errors import ConfigError, DataError, ModelError, PyroSSMError, suggest
from pyrossm.inference.bayes import convergence
from pyrossm.inference.bayes.target import Target
from pyrossm.inference.options import BY_NUTS, BY_SVI, Options
from pyrossm.inference.rotation import Symmetry
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.data.covariates import CovariatesLike, TimesLike
from pyrossm.model.data.observations import DataLike, broadcast
from pyrossm.model.interface import parameter_batch, parameterisation_of, with_values
from pyrossm.model.module import StateSpaceModel

_MOST_ROWS = 100
_SAME_LOG_LIKELIHOOD = {torch.float64: 1e-3, torch.float32: 0.1}
_FAILURES = (PyroSSMError, ArithmeticError, RuntimeError, np.linalg.LinAlgError)
_ONLY = torch.zeros(1, dtype=torch.long)


@dataclass(frozen=True, eq=False, repr=False)
class Crosscheck:
    """Print it, plot it, or read its parts. Tables are plain lists, with None for no value.

    Attributes:
        columns: a row for each parameter. Factors are aligned across the columns.
        runs: a row for each method.
        verification: a row for each estimate, with its `log_likelihood`, the Pyro program's by its
            `trace` and as the `elbo` with `EMGuide`, the largest relative `gradient_error`, the
            `em_gain` of one more step from a maximum, and whether it is `verified`.
        findings: where the methods disagree, and the likely cause, in words.
        agree: whether every method converged, every estimate is verified, and none disagrees.
        fits: by method, as `pyrossm.fit` gives them.
        failures: the message of each method that gave no estimate.
    """

    columns: dict[str, list[Any]]
    runs: dict[str, list[Any]]
    findings: list[str]
    agree: bool
    fits: dict[str, Fit]
    failures: dict[str, str]
    _draws: dict[str, np.ndarray]
    verification: dict[str, list[Any]]

    @property
    def table(self) -> Any:
        """`columns` as a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.columns).set_index("parameter")

    def plot(self, ax: Any = None, *, names: Any = None) -> Any:
        """The point estimates over the marginals of SVI and NUTS, as for `pyrossm.plot`."""
        points = {name: np.array(self.columns[name]) for name in self.fits if name in self.columns}
        return histograms.marginals(self.columns["parameter"], points, self._draws, ax, names)

    def __repr__(self) -> str:
        formats = dict.fromkeys(self.verification, ".7g") | {
            "gradient_error": ".0e",
            "em_gain": ".0e",
        }
        verified = f"Against the Pyro program:\n{tabulate(self.verification, formats=formats)}"
        tables = tabulate(self.runs), verified, tabulate(self.columns, _MOST_ROWS, 5)
        return "\n\n".join([*tables, "\n".join(self.findings)])


def _shared_out(methods: Any, options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The options of each method."""
    if not isinstance(methods, list | tuple) or len(set(map(str, methods))) < 2:
        raise ConfigError(f"`methods` is {methods!r:.60}: give a list of at least two.")
    for method in methods:
        estimation.check_method(Options(method=method))
    known = [name for name in signature(fitting.fit).parameters if name != "method"][4:]
    takers = estimation.ONLY_FOR | {"accelerate": ("em",)}
    for name, value in options.items():
        if name not in known:
            raise ConfigError(f"There is no option `{name}`. {suggest(name, [*known, 'methods'])}")
        if value is not None and not set(takers.get(name, methods)) & set(methods):
            raise ConfigError(
                f"`{name}` is for {' or '.join(takers[name])}, which `methods` leaves out."
            )
    return {
        method: {name: x for name, x in options.items() if method in takers.get(name, methods)}
        for method in estimation.METHODS
        if method in methods
    }


def _require_one_fit(
    model: Any, y: Any, u: Any, v: Any, rows: dict[str, Any], options: dict[str, Any]
) -> None:
    if not isinstance(model, StateSpaceModel):
        raise ModelError(f"`crosscheck` needs a StateSpaceModel, not a {type(model).__name__}.")
    model, data, _ = transformed(model, y, u, v, options.get("transform"), **rows)
    if not parameterisation_of(model).size:
        raise ModelError("This model has no estimated entry, so there is nothing to cross-check.")
    count = broadcast(
        data.batch_shape, parameterisation_of(model).batch_shape, parameter_batch(model)
    ).numel()
    if count > 1 and not options.get("pool"):
        raise DataError(
            f"A cross-check is of one fit, but there are {count:,} independent series. Pass one "
            "of them, or set `pool` to let them share their parameters."
        )


def _one(x: Any) -> Any:
    """A field of a fit, which may be a batch of one."""
    return np.ravel(x.cpu() if isinstance(x, Tensor) else x).tolist()[0]


def _run_row(method: str, fit: "Fit | None", seconds: float) -> dict[str, Any]:
    row = {"method": method, "status": _one(fit.status) if fit else "failed"}
    row |= {"seconds": round(seconds, 2), "log_likelihood": fit and _one(fit.log_likelihood)}
    row |= dict.fromkeys(("r_hat", "ess", "divergences", "pareto_k"))
    if fit and (posterior := fit.posterior):
        if method in BY_SVI:
            return row | {"pareto_k": round(_one(posterior.pareto_k), 2)}
        row["r_hat"] = round(float(posterior.r_hat.max()), 3)
        row["ess"] = float(posterior.ess.minimum(posterior.ess_tail).min().round())
        row["divergences"] = _one(posterior.divergences)
    return row


class _Panel:
    """The fits that have estimates, with their factors aligned.

    `last` is the one that the others are set against: the most trusted posterior, if there is one.
    """

    def __init__(self, fits: dict[str, Fit]) -> None:
        trusted = [fits[method] for method in BY_NUTS + BY_SVI if method in fits]
        self.last = last = trusted[0] if trusted else [*fits.values()][-1]
        parameterisation = parameterisation_of(last.model)
        self.order, self.symmetry = parameterisation.reading_order, Symmetry(parameterisation)
        self.names = [parameterisation.names[k] for k in self.order]
        self.reference = estimates(last).cpu()
        self.point_estimates = {
            name: self._point_estimate(fit) for name, fit in fits.items() if not fit.posterior
        }
        self.posteriors = {name: self._draws_of(fit) for name, fit in fits.items() if fit.posterior}
        self.tolerance = _SAME_LOG_LIKELIHOOD[last.data.y.dtype]

    def _refit(self, fit: Fit, values: Tensor, method: str) -> Fit:
        model = with_values(fit.model, values.view(*fit.batch_shape, -1))
        options = {"pool": fit.pool, "starts": 1, "progress": False, **fit._resources._asdict()}
        return fitting.fit(model, fit.data, method=method, **options)

    def _facing(self, fit: Fit) -> Tensor:
        return self.symmetry.align(estimates(fit).cpu()[None], self.reference, _ONLY)[0]

    def _point_estimate(self, fit: Fit) -> PointEstimate:
        values, rotated = self._facing(fit), fit
        if not values.equal(estimates(fit).cpu()):
            # Aligning may reorder the parameters, and their errors and notes must follow them.
            rotated = self._refit(fit, values, fit.method)
        table = uncertainty.summary(rotated).columns
        state = _one(fit.log_likelihood), _one(fit.converged)
        own = values[0, self.order].numpy()
        return PointEstimate(fit.method, own, table["standard_error"], table["note"], *state)

    def _draws_of(self, fit: Any) -> Draws:
        posterior = fit.posterior
        draws = posterior.values.reshape(-1, 1, len(self.order))
        if fit is not self.last:
            symmetry = Target(fit.model, fit.data, fit.pool, fit._resources).symmetry()
            draws = symmetry.align(draws, self.reference, _ONLY)
        objective_value = float(posterior.log_likelihood.max())
        r_hat = posterior.r_hat.view(-1)[self.order].numpy()
        return Draws(fit.method, draws[:, 0, self.order].numpy(), r_hat, objective_value)

    def _optimised(self, method: str) -> np.ndarray | None:
        """Where a fit from the posterior mean ends, if it converges."""
        try:
            found = self._refit(self.last, self.reference, method)
        except _FAILURES:
            return None
        return self._facing(found)[0, self.order].numpy() if _one(found.converged) else None

    def disputes(self) -> list[Dispute]:
        point_estimates, posteriors, out = self.point_estimates, dict(self.posteriors), []
        trusted = posteriors.pop(self.last.method, None)
        maxima = [estimate for name, estimate in point_estimates.items() if name != "map"]
        best = maxima[0] if maxima else None
        if best and maxima[-1].objective_value > best.objective_value + self.tolerance:
            best = maxima[-1]
        if len(maxima) == 2:
            out.append(disagreements.between_estimates(maxima[0], maxima[1], self.tolerance))
        if trusted and (estimate := best or point_estimates.get("map")):
            ends = self._optimised(estimate.method), self._optimised("map")
            out.append(
                disagreements.estimate_and_posterior(estimate, trusted, *ends, self.tolerance)
            )
        elif best and "map" in point_estimates:
            out.append(disagreements.estimate_and_mode(best, point_estimates["map"]))
        return out + [
            disagreements.between_posteriors(posterior_draws, trusted)
            for posterior_draws in posteriors.values()
            if trusted
        ]

    def columns(self, disputes: list[Dispute]) -> dict[str, list[Any]]:
        numbers = {name: estimate.values for name, estimate in self.point_estimates.items()}
        if self.point_estimates:
            numbers["standard_error"] = next(iter(self.point_estimates.values())).errors
        for name, posterior_draws in self.posteriors.items():
            numbers |= {f"{name}_mean": posterior_draws.mean, f"{name}_sd": posterior_draws.sd}
        if self.last.method in BY_NUTS and self.last.posterior:
            numbers["r_hat"] = self.posteriors[self.last.method].r_hat.round(3)
            numbers["ess"] = self.last.posterior.ess.view(-1)[self.order].numpy().round()
        each = (dict.fromkeys(x.causes[k] for x in disputes) for k in range(len(self.names)))
        return {
            "parameter": self.names,
            **{name: plain_list(x) for name, x in numbers.items()},
            "cause": [", ".join(filter(None, own)) for own in each],
        }


def _troubles(fits: dict[str, Fit], failures: dict[str, str]) -> list[str]:
    out = [f"{method.upper()} failed. {message}" for method, message in failures.items()]
    return out + [
        f"{method.upper()} is in doubt. {_one(fit.message)}"
        for method, fit in fits.items()
        if not _one(fit.converged)
    ]


def _verified(fits: dict[str, Fit], options: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The table of the checks against the Pyro program, and their findings."""
    asked = {key: options[key] for key in ("engine", "tol", "memory_gb") if key in options}
    rows, findings = [], []
    for method, fit in fits.items():
        try:
            row, fault = verification.verify(fit, Options(**asked))
        except _FAILURES as error:
            row, fault = dict.fromkeys(verification.COLUMNS), f"It could not be run. {error}"
        rows.append({"method": method, **row, "verified": fault is None})
        findings += [f"{method.upper()} fails verification. {fault}"] * (fault is not None)
    return {key: [row[key] for row in rows] for key in rows[0]}, findings


def _asides(fits: dict[str, Fit]) -> list[str]:
    met = [method.upper() for method, fit in fits.items() if convergence.rival_modes(fit.maxima)]
    return [f"{' and '.join(met)} also met another maximum of similar height."] * bool(met)


@cpu_by_default
@torch.inference_mode(False)
@torch.no_grad()
def crosscheck(
    model: StateSpaceModel,
    y: DataLike,
    u: DataLike | None = None,
    v: DataLike | None = None,
    *,
    covariates: CovariatesLike | None = None,
    times: TimesLike | None = None,
    methods: Any = ("em", "mle", "svi", "nuts"),
    **options: Any,
) -> Crosscheck:
    """Fit one model by several methods, and say where they disagree and the likely cause.

    A method that fails is reported, and the others carry on. The methods share an engine, so each
    estimate's log-likelihood and gradient are also verified through the model's Pyro program and
    `EMGuide`, on another engine and by autograd.

    Args:
        y, u, v, covariates, times: as in `fit`: one series, or several with `pool=True`.
        methods: two or more of `em`, `mle`, `map`, `svi`, `nuts`, `pyro_svi` and `pyro_nuts`.
        options: as in `fit`. Each goes to the methods that take it.
    """
    shares = _shared_out(methods, options)
    given: dict[str, Any] = {"covariates": covariates, "times": times}
    _require_one_fit(model, y, u, v, given, options)
    fits, failures, rows, errors = {}, {}, [], []
    for method, own in shares.items():
        began, fit = time.perf_counter(), None
        try:
            fit = fitting.fit(model, y, u, v, method=method, **given, **own)
        except ConfigError:
            raise
        except _FAILURES as error:
            failures[method] = str(error)
            errors.append(error)
        else:
            fits[method] = fit
            if _one(fit.status) in NO_ESTIMATE:
                failures[method] = _one(fit.message)
        rows.append(_run_row(method, fit, time.perf_counter() - began))
    usable = {method: fit for method, fit in fits.items() if method not in failures}
    if not usable:
        raise errors[0] if errors else DataError(f"Every method failed. {failures[method]}")
    table, findings = _verified(usable, options)
    panel = _Panel(usable)
    with np.errstate(all="ignore"):
        disputes = panel.disputes()
    findings += _troubles(usable, failures) + [x for d in disputes for x in d.findings(panel.names)]
    return Crosscheck(
        columns=panel.columns(disputes),
        runs={key: [row[key] for row in rows] for key in rows[0]},
        findings=(findings or ["The methods agree on every parameter."]) + _asides(usable),
        agree=not findings,
        fits=fits,
        failures=failures,
        _draws={name: posterior_draws.draws for name, posterior_draws in panel.posteriors.items()},
        verification=table,
    )
