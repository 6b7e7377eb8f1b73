"""All that a run computes from its fit, as the content of its files."""

import io
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from torch import Tensor

from pyrossm import families
from pyrossm.analysis import comparison, plots, prediction, uncertainty
from pyrossm.analysis.result import Fit
from pyrossm.analysis.text import tabulate
from pyrossm.analysis.uncertainty.summaries import tabulate as parameter_columns
from pyrossm.study import forecasts, models, sheets, storage
from pyrossm.study.config import criteria_for
from pyrossm.study.folder import FIT, RESULT
from pyrossm.study.formats import VERSIONS, csv_bytes, json_bytes, plain, versions
from pyrossm.study.future import Origin
from pyrossm.study.jobs import Job, failure
from pyrossm.study.ranking import FAILURES
from pyrossm.study.report import run_page
from pyrossm.study.tables.writer import records

_FIELDS = (
    *("method", "status", "converged", "message", "iterations", "log_likelihood"),
    *("n_params", "n_obs", "boundary"),
)
_PANELS_DRAWN = 4
_MANY_PARAMETERS = 2000
"""Standard errors and criteria take a time that grows as the cube of their number."""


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


def png(draw: Callable[[Any], Any]) -> bytes:
    """What `draw` puts on a figure that pyplot knows nothing of."""
    from matplotlib.figure import Figure

    figure, file = Figure(), io.BytesIO()
    draw(figure)
    figure.savefig(file, format="png", dpi=110)
    return file.getvalue()


class Results:
    """Each step adds to the files, to `result.json` or to the printed text."""

    def __init__(self, job: Job, fit: Fit) -> None:
        self.job, self.fit, self.analysis = job, fit, job.config.analysis
        self.origin = Origin.of(job.config, job.table)
        self.rows = sheets.Rows(self.origin)
        self.files = {FIT: storage.dumps(fit, self.origin)}
        self.text: list[str] = []
        self.ahead: Any = None
        self.scored = bool(self.analysis.standard_errors) or fit.n_params <= _MANY_PARAMETERS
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
        if not self.scored:
            self.result["notes"].append(
                "For so many parameters, `standard_errors: false` skips the criteria too."
            )
        elif fit.n_params > _MANY_PARAMETERS:
            logging.getLogger("pyrossm").info(
                f"The errors and criteria of {fit.n_params:,} parameters may take minutes. "
                "`analysis.standard_errors: false` skips them."
            )
        steps = {
            self.estimates: True,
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
        result = plain(self.result | {"files": list(self.files)})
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

    def _table(self, name: str, columns: sheets.Columns) -> None:
        """One fit's table goes into `result.json` too."""
        self.files[f"{name}.csv"] = csv_bytes(sheets.by_group(self.origin, columns))
        if not self.fit.batch_shape:
            self.result[name] = records(columns)

    def estimates(self) -> None:
        fit, information = self.fit, self.analysis.standard_errors
        if self.scored:
            self.result["criteria"] = uncertainty.criteria(fit)
        if fit.posterior is not None:
            self.result["posterior_sd"], information = fit.posterior.sd, "observed"
        elif information:
            self.result["standard_errors"] = uncertainty.standard_errors(fit, information)
        if information:
            summary = uncertainty.summary(fit, self.analysis.level, information)
            columns, text, self.result["warnings"] = (
                summary.columns,
                str(summary),
                list(summary.warnings),
            )
        else:
            layout, values = fit.model._master, fit.model._values().detach()
            columns = parameter_columns(
                fit.batch_shape, layout.names, layout.reading_order, estimate=values
            )
            text = repr(fit)
        if fit.batch_shape:
            columns = columns | {"estimate": self._known(columns["estimate"])}
            spread = _across_groups(columns, fit.status == "converged")
            text = "\n\n".join(filter(None, [repr(fit), spread, *self.result["warnings"]]))
        self.text.append(text)
        self._table("estimates", columns)

    def scores(self) -> None:
        """All that a ranking needs, so that it can be made without the fits."""
        criteria, seed = criteria_for(self.analysis.rank_by), self.job.config.fit.seed
        self.result["scorecard"] = comparison.scorecard(self.fit, criteria, seed=seed)

    def evidence(self) -> None:
        found = comparison.log_evidence(self.fit, seed=self.job.config.fit.seed)
        self.result |= {"log_evidence": found.value, "log_evidence_error": found.error}
        self.result["warnings"] += found.warnings
        if not self.fit.batch_shape:
            line = f"Log evidence {found.value:.3f}, with Monte Carlo error {found.error:.3f}"
            self.text.append("\n".join([line, *found.warnings]))

    def posterior(self) -> None:
        with TemporaryDirectory() as folder:
            path = Path(folder, "posterior.nc")
            self.fit.posterior.save(path)  # type: ignore[union-attr]
            self.files[path.name] = path.read_bytes()

    def groups(self) -> None:
        fit = self.fit
        names = ("status", "iterations", "log_likelihood", "n_obs")
        columns = {name: getattr(fit, name) for name in names} | self.result.get("criteria", {})
        columns = {"series": np.arange(fit.batch_shape.numel())} | plain(columns)
        columns |= plain({k: x for k, x in self.result.items() if k.startswith("log_evidence")})
        problems = np.where(fit.status == "converged", "", fit.message)
        self._table("groups", columns | {"message": problems})

    def quantities(self) -> None:
        tables = {k: sheets.from_frame(x) for k, x in families.quantities(self.fit).items()}
        if tables:
            self.result["quantities"] = {k: records(x) for k, x in tables.items()}
            self.text += [f"{title}\n{tabulate(plain(x), most=30)}" for title, x in tables.items()]

    def states(self) -> None:
        fit, table = self.fit, self.job.table
        path = prediction.smooth(fit, level=self.analysis.level)
        self.files["states.csv"] = csv_bytes(sheets.states(self.rows, path.states))
        # Undoing a transform keeps order, so it takes each quantile to the same quantile.
        fields = {"signal": "median", "lower": "lower", "upper": "upper"}
        band = {k: table.restore(path.signal._tensor(key).cpu()) for k, key in fields.items()}
        observed = table.original[..., table.transform.dropped :, :]
        columns = self.rows.long(table.observed, {"observed": observed} | band)
        self.files["fitted.csv"] = csv_bytes(columns)

    def forecast(self) -> None:
        horizon, level = self.analysis.forecast.horizon, self.analysis.level  # type: ignore[union-attr]
        band = forecasts.forecast(self.fit, self.job.config, self.job.future, horizon, level)
        self.ahead = band
        self.files["forecast.csv"] = csv_bytes(
            sheets.bands(sheets.Rows(self.origin, horizon), band)
        )

    def impute(self) -> None:
        scale = forecasts.scale_of(self.fit)
        band = prediction.impute(self.fit, level=self.analysis.level, scale=scale)
        dropped = self.fit.transform.dropped if scale == "original" else 0
        origin = replace(self.origin, timeline=self.origin.timeline.earlier(dropped))
        self.files["imputed.csv"] = csv_bytes(sheets.bands(sheets.Rows(origin), band))

    def backtest(self) -> None:
        asked: Any = self.analysis.backtest
        found = prediction.backtest(
            self.fit,
            asked.horizon,
            start=asked.holdout and -asked.holdout,
            level=self.analysis.level,
            scale=forecasts.scale_of(self.fit),
        )
        columns = sheets.from_frame(found.scores(by=["name", "horizon"]))
        self._table("backtest", columns)
        self.text.append(f"Backtest\n{tabulate(plain(columns), most=30)}")

    def bootstrap(self) -> None:
        asked: Any = self.analysis.bootstrap
        found = uncertainty.bootstrap(
            self.fit, asked.replicates, kind=asked.kind, seed=self.job.config.fit.seed
        )
        summary = found.summary(self.analysis.level)
        self.result["warnings"] += [x for x in found.warnings if x not in self.result["warnings"]]
        self._table("bootstrap", summary.columns)
        if not self.fit.batch_shape:
            self.text.append(f"Bootstrap\n{tabulate(plain(summary.columns))}")

    def profile(self) -> None:
        found = [
            uncertainty.profile(self.fit, name, self.analysis.level)
            for name in self.analysis.profile
        ]
        keys = ("parameter", "estimate", "lower", "upper")
        columns = {key: [getattr(profile, key) for profile in found] for key in keys}
        self.result["warnings"] += [line for profile in found for line in profile.warnings]
        self._table("profile", columns)
        self.text.append(f"Profile-likelihood intervals\n{tabulate(plain(columns))}")

    def picture(self) -> None:
        names = range(min(self.fit.model.observed, _PANELS_DRAWN))
        level = self.analysis.level
        self.files["fit.png"] = png(partial(plots.fit, self.fit, names=names, level=level))

    def report(self) -> None:
        page = run_page(plain(self.result), self.fit, self.files.get("fit.png"), self.ahead)
        self.files["report.html"] = page.encode(errors="replace")


def _across_groups(columns: sheets.Columns, converged: np.ndarray) -> str:
    """The spread of each parameter's estimates."""
    estimates = columns["estimate"].reshape(
        len(converged), len(columns["estimate"]) // len(converged)
    )
    if not estimates[converged].size:
        return ""
    shares = {"least": 0, "25%": 0.25, "median": 0.5, "75%": 0.75, "most": 1}
    spread = {key: np.quantile(estimates[converged], p, 0).tolist() for key, p in shares.items()}
    table = tabulate({"parameter": columns["parameter"][: estimates.shape[1]]} | spread)
    return f"Estimates across the groups that converged\n{table}"
