"""All that a run computes from its fit, as the content of its files."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from pyrossm.analysis import evidence, plots, prediction, uncertainty
from pyrossm.analysis.uncertainty.identification import column_blocks
from pyrossm.analysis.uncertainty.information import why_exact
from pyrossm.analysis.uncertainty.summaries import parameter_columns
from pyrossm.api.result import Fit
from pyrossm.api.scorecards import scorecard
from pyrossm.families import registry
from pyrossm.model.interface import parameterisation_of, values_of
from pyrossm.study.config import models
from pyrossm.study.config.sections import criteria_for
from pyrossm.study.execution import columns, forecasts, printed
from pyrossm.study.execution.future import Origin
from pyrossm.study.execution.jobs import Job, failure
from pyrossm.study.execution.pictures import png
from pyrossm.study.report import panel, run_page
from pyrossm.study.storage import stored_fits
from pyrossm.study.storage.folder import FIT, RESULT
from pyrossm.study.storage.formats import (
    FAILURES,
    VERSIONS,
    csv_bytes,
    json_bytes,
    jsonable,
    versions,
)
from pyrossm.study.tables.table import ABOUT_DATA
from pyrossm.study.tables.writer import records

_FIELDS = (
    *("method", "status", "converged", "message", "iterations", "log_likelihood"),
    *("n_params", "n_obs", "boundary"),
)
_PANELS_DRAWN = 4
_SLOW_PARAMETERS, _MANY_PARAMETERS = 300, 2000
"""The whole Hessian, and its rank, take a time that grows as the cube of their number."""


def provenance(job: Job) -> dict[str, Any]:
    """What it takes to make a result again."""
    table = job.table
    names = ("sha256", "observed", "state_inputs", "obs_inputs", "groups")
    rows = table.y.shape[-2] if table.lengths is None else table.lengths
    where = {"path": str(table.path), "time": table.timeline.name, "rows": rows}
    return {
        "seed": job.config.fit.seed,
        "config": job.config.resolved(),
        "data": where | {name: getattr(table, name) for name in names},
        "versions": versions(),
    }


class Results:
    """Each step adds to the files, to `result.json` or to the printed text."""

    def __init__(self, job: Job, fit: Fit) -> None:
        self.job, self.fit, self.analysis = job, fit, job.config.analysis
        self.origin = Origin.of(job.config, job.table)
        self.rows = columns.Rows(self.origin)
        self.files = {FIT: stored_fits.dumps(fit, self.origin)}
        self.text: list[str] = []
        self.ahead: Any = None
        self.information, self.scored = self.analysis.standard_errors, True
        self.result: dict[str, Any] = {
            "format_version": VERSIONS["result"],
            **{name: getattr(fit, name) for name in _FIELDS},
            "params": {name: self._known(matrix) for name, matrix in fit.params.items()},
            **({} if fit.priors is None else {"priors": fit.priors}),
            "warnings": list(fit.warnings),
            "notes": models.notes(job),
            "incomplete": {},
            **provenance(job),
            "fingerprint": job.fingerprint,
        }

    def all_files(self) -> dict[str, bytes]:
        asked, fit = self.analysis, self.fit
        self._try(self.scope)
        steps = {
            self.estimates: True,
            self.reading: self.job.table.warnings,
            self.scores: self.scored,
            self.evidence: asked.evidence,
            self.posterior: fit.posterior,
            self.groups: fit.batch_shape,
            self.quantities: not fit.batch_shape,
            self.states: True,
            self.forecast: asked.forecast,
            self.impute: asked.impute,
            self.backtest: asked.backtest,
            self.bootstrap: asked.bootstrap,
            self.profile: asked.profile,
            self.picture: True,
            self.report: True,
        }
        for step, wanted in steps.items():
            if wanted:
                self._try(step)
        notes = "\n".join(self.result["notes"])
        text = "\n\n".join(part for part in (notes, *self.text) if part)
        self.files["summary.txt"] = f"{text}\n".encode(errors="replace")
        result = jsonable(self.result | {"files": list(self.files)})
        return self.files | {RESULT: json_bytes(result)}

    def _try(self, step: Callable[[], None]) -> None:
        """A step that fails is reported, and costs neither the fit nor the other steps."""
        try:
            step()
        except Exception as error:
            outcome = failure("", error)
            self.result["incomplete"][step.__name__] = outcome.error
            self.text.append(f"The step `{step.__name__}` failed. {outcome.error}")
            self.result["warnings"].append(self.text[-1])
            if outcome.details:
                logging.getLogger("pyrossm").error("%s", outcome.details)

    def _known(self, values: Any) -> np.ndarray:
        """Values, fit after fit, with NaN for the placeholders of a group that has no estimate."""
        values = (values.cpu().numpy() if isinstance(values, Tensor) else values).copy()
        failed = np.isin(self.fit.status, FAILURES).reshape(-1)
        values.reshape(len(failed), values.size // len(failed))[failed] = np.nan
        return values

    def _table(self, name: str, table: columns.Columns) -> None:
        """One fit's table goes into `result.json` too."""
        self.files[f"{name}.csv"] = csv_bytes(columns.by_group(self.origin, table))
        if not self.fit.batch_shape:
            self.result[name] = records(table)

    def scope(self) -> None:
        """Leave out what would take far longer than the fit, unless it was asked for by name."""
        fit, log, count = self.fit, logging.getLogger("pyrossm"), self.fit.n_params
        if not self.information:
            self.scored = count <= _MANY_PARAMETERS or bool(column_blocks(fit))
            if not self.scored:
                self.result["notes"].append(
                    "For so many parameters, `standard_errors: false` skips the criteria too."
                )
        elif fit.posterior is not None or not (why := why_exact(fit, self.information)):
            return
        elif self.information == "observed" and count > _MANY_PARAMETERS:
            self.information, self.scored = False, bool(column_blocks(fit))
            self.result["notes"].append(
                f"The standard errors{'' if self.scored else ' and the criteria'} are left out. "
                f"For {count:,} parameters they would take long, and {why}. "
                "`analysis.standard_errors: exact` computes them all the same."
            )
            log.info(self.result["notes"][-1])
        elif count > _SLOW_PARAMETERS:
            log.info(
                f"The standard errors of {count:,} parameters may take longer than the fit. "
                "`analysis.standard_errors: false` skips them."
            )

    def estimates(self) -> None:
        fit, information = self.fit, self.information
        if self.scored:
            self.result["criteria"] = uncertainty.criteria(fit)
        if fit.posterior is not None:
            self.result["posterior_sd"], information = fit.posterior.sd, "observed"
        elif information:
            self.result["standard_errors"] = uncertainty.standard_errors(fit, information)
        summary = None
        if information:
            summary = uncertainty.summary(
                fit, self.analysis.level, information, self.analysis.intervals
            )
            table, self.result["warnings"] = summary.columns, list(summary.warnings)
        else:
            parameterisation, values = parameterisation_of(fit.model), values_of(fit.model).detach()
            table = parameter_columns(
                fit.batch_shape,
                parameterisation.names,
                parameterisation.reading_order,
                estimate=values,
            )
        if fit.batch_shape:
            table = table | {"estimate": self._known(table["estimate"])}
        self.text.append(printed.estimates(self.result, fit, summary, table))
        self._table("estimates", table)

    def reading(self) -> None:
        lines = [ABOUT_DATA + line for line in self.job.table.warnings]
        self.result["warnings"][:0] = lines
        self.text.append("\n".join(f"Warning: {line}" for line in lines))

    def scores(self) -> None:
        """All that a ranking needs, so that it can be made without the fits."""
        criteria, seed = criteria_for(self.analysis.rank_by), self.job.config.fit.seed
        self.result["scorecard"] = scorecard(self.fit, criteria, seed=seed)

    def evidence(self) -> None:
        found = evidence.log_evidence(self.fit, seed=self.job.config.fit.seed)
        self.result |= {"log_evidence": found.value, "log_evidence_error": found.error}
        self.result["warnings"] += found.warnings
        if not self.fit.batch_shape:
            line = f"Log evidence {found.value:.3f}, with Monte Carlo error {found.error:.3f}"
            self.text.append("\n".join([line, *found.warnings]))

    def posterior(self) -> None:
        from pyrossm.inference.bayes.export import netcdf  # xarray is slow to import

        self.files["posterior.nc"] = netcdf(self.fit.posterior._datasets())  # type: ignore[union-attr]

    def groups(self) -> None:
        fit = self.fit
        names = ("status", "iterations", "log_likelihood", "n_obs")
        table = {name: getattr(fit, name) for name in names} | self.result.get("criteria", {})
        table = {"series": np.arange(fit.batch_shape.numel())} | jsonable(table)
        table |= jsonable({k: x for k, x in self.result.items() if k.startswith("log_evidence")})
        problems = np.where(fit.status == "converged", "", fit.message)
        self._table("groups", table | {"message": problems})

    def quantities(self) -> None:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            frames = registry.quantities(self.fit, self.analysis.level, self.analysis.intervals)
        tables = {k: columns.from_frame(x) for k, x in frames.items()}
        if tables:
            self.result["quantities"] = {k: records(x) for k, x in tables.items()}
            self.text += [printed.table(title, x, RESULT) for title, x in tables.items()]
        for line in dict.fromkeys(str(x.message) for x in caught if x.category is UserWarning):
            if line not in self.result["warnings"]:
                self.result["warnings"].append(line)
                self.text.append(line)

    def states(self) -> None:
        fit, table = self.fit, self.job.table
        path = prediction.smooth(fit, level=self.analysis.level)
        self.files["states.csv"] = csv_bytes(columns.states(self.rows, path.states))
        # Undoing a transform keeps order, so it takes each quantile to the same quantile.
        fields = {"signal": "median", "lower": "lower", "upper": "upper"}
        band = {k: table.restore(path.signal._tensor(key).cpu()) for k, key in fields.items()}
        observed = table.original[..., table.transform.dropped :, :]
        fitted = self.rows.long(table.observed, {"observed": observed} | band)
        self.files["fitted.csv"] = csv_bytes(fitted)

    def forecast(self) -> None:
        asked: Any = self.analysis.forecast
        (origin, horizon), level = self.job.ahead, self.analysis.level
        band = forecasts.forecast(self.fit, origin, self.job.future, horizon, level, asked.draws)
        self.ahead = band
        self.text += [f"Forecast: {line}" for line in band.warnings]
        self.files["forecast.csv"] = csv_bytes(columns.bands(columns.Rows(origin, horizon), band))

    def impute(self) -> None:
        scale = forecasts.scale_of(self.fit)
        band = prediction.impute(self.fit, level=self.analysis.level, scale=scale)
        dropped = self.fit.transform.dropped if scale == "original" else 0
        origin = replace(self.origin, timeline=self.origin.timeline.earlier(dropped))
        self.files["imputed.csv"] = csv_bytes(columns.bands(columns.Rows(origin), band))

    def backtest(self) -> None:
        asked: Any = self.analysis.backtest
        found = self.fit.backtest(
            asked.horizon,
            start=asked.start,
            level=self.analysis.level,
            scale=forecasts.scale_of(self.fit),
        )
        table = columns.from_frame(found.scores(by=["name", "horizon"]))
        self._table("backtest", table)
        self.text.append(printed.table("Backtest", table, "backtest.csv"))

    def bootstrap(self) -> None:
        asked: Any = self.analysis.bootstrap
        found = uncertainty.bootstrap(
            self.fit, asked.replicates, kind=asked.kind, seed=self.job.config.fit.seed
        )
        summary = found.summary(self.analysis.level)
        self.result["warnings"] += [x for x in found.warnings if x not in self.result["warnings"]]
        self._table("bootstrap", summary.columns)
        if not self.fit.batch_shape:
            self.text.append(printed.table("Bootstrap", summary.columns, "bootstrap.csv"))

    def profile(self) -> None:
        found = [
            uncertainty.profile(self.fit, name, self.analysis.level)
            for name in self.analysis.profile
        ]
        keys = ("parameter", "estimate", "lower", "upper")
        table = {key: [getattr(profile, key) for profile in found] for key in keys}
        self.result["warnings"] += [line for profile in found for line in profile.warnings]
        self._table("profile", table)
        self.text.append(printed.table("Profile-likelihood intervals", table, "profile.csv"))

    def picture(self) -> None:
        names = range(min(self.fit.model.observed, _PANELS_DRAWN))
        level, group = self.analysis.level, panel.first_usable(self.fit)
        draw = partial(plots.fit, self.fit, names=names, series=group, level=level)
        self.files["fit.png"] = png(draw, self.result["notes"].append)

    def report(self) -> None:
        findings: list[str] = []
        picture = self.files.get("fit.png")
        page = run_page(jsonable(self.result), self.fit, picture, self.ahead, findings)
        self.text.append("\n".join(["In the residuals:", *findings] if findings else []))
        self.files["report.html"] = page.encode(errors="replace")
