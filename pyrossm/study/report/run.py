"""The page of one run."""

from base64 import b64encode
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from pyrossm.api.result import Fit
from pyrossm.errors import PyroSSMError
from pyrossm.families import ARIMA, VARMA, registry
from pyrossm.inference.bayes import convergence as limits
from pyrossm.inference.options import BY_NUTS
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.labels.times import is_numeric
from pyrossm.study.report import checks, figures, panel
from pyrossm.study.report.matrices import matrices
from pyrossm.study.report.page import (
    Cell,
    Facts,
    Picture,
    Section,
    Verdict,
    clip,
    counted,
    heading,
    listed,
    number,
    quoted,
    render,
    table,
)
from pyrossm.study.report.provenance import provenance
from pyrossm.study.report.words import HEADLINES, METHODS, NO_MAXIMUM, tone

_FURTHER = {
    "profile": "Profile-likelihood intervals",
    "bootstrap": "Bootstrap intervals",
}


def run_page(
    result: Mapping[str, Any],
    fit: Fit,
    picture: bytes | None,
    forecast: Any = None,
    findings: list[str] | None = None,
) -> str:
    """
    Args:
        result: the content of `result.json`.
        picture: a PNG of the data and the signal.
        forecast: a result of `Fit.forecast`.
        findings: a list that gets what the tests of the residuals found, in words.
    """
    return _Run(result, fit).page(picture, forecast, [] if findings is None else findings)


class _Run:
    """`group` is the member of a panel that the matrices and the charts show."""

    def __init__(self, result: Mapping[str, Any], fit: Fit) -> None:
        self.result, self.fit, self.data = result, fit, result["data"]
        self.analysis = result["config"]["analysis"]
        self.level = self.analysis["level"]
        self.ends = f"Lower and upper are the ends of {100 * self.level:g}% intervals."
        self.notes = list(result["notes"])
        self.separate = bool(fit.batch_shape)
        self.statuses = result["status"] if self.separate else [result["status"]]
        self.group = panel.first_usable(fit)
        self.estimated = self.statuses[self.group] not in NO_MAXIMUM

    def page(self, picture: bytes | None, forecast: Any, findings: list[str]) -> str:
        result, fit = self.result, self.fit
        findings[:], diagnostics = self.diagnostics()
        sections = [
            self.model(),
            panel.estimates(result, fit) if self.separate else self.estimates(),
            self.quantities(),
            panel.groups(result) if self.separate else None,
            self.posterior(),
            self.plots(picture),
            self.forecasts(forecast),
            Section("Diagnostics", diagnostics),
            self.search(),
            self.provenance(),
        ]
        family = result["config"]["model"].get("family", "state-space model").replace("_", " ")
        title = f"{listed(self.data['observed'], 3)} in {clip(PurePath(self.data['path']).name)}"
        family = family.upper() if isinstance(fit.model, ARIMA | VARMA) else family.capitalize()
        subtitle = f"{family} · {METHODS[result['method']]} · {self.extent()}"
        return render(title, subtitle, self.verdict(findings), self.key_figures(), sections)

    def extent(self) -> str:
        rows, groups = int(np.sum(self.data["rows"])), self.data["groups"]
        text = f"{counted(rows, 'row')} of {counted(len(self.data['observed']), 'column')}"
        how = "each fitted by itself" if self.separate else "sharing one set of parameters"
        return f"{text} in {counted(len(groups), 'group')}, {how}" if groups else text

    def verdict(self, findings: list[str]) -> Verdict:
        result = self.result
        warnings = [line for line in result["warnings"] if line != result["message"]]
        if self.separate:
            count, done = len(self.statuses), self.statuses.count("converged")
            mood = "good" if done == count else "caution" if self.estimated else "bad"
            headline, advice = f"{done:,} of {counted(count, 'fit')} converged", ""
            warnings = panel.troubles(result) + warnings
        else:
            mood, advice = tone(result["status"]), result["message"] * (not result["converged"])
            headline = HEADLINES.get(result["status"], "The fit did not converge")
            edge = result["boundary"]
            if edge and not any(line.startswith("On the boundary") for line in warnings):
                warnings.append(f"On the boundary: {listed(edge)}.")
        if not self.estimated:
            advice += " The values below are where the search stopped. They are not estimates."
        if mood == "good" and (warnings or findings):
            mood, headline = "caution", f"{headline}, with points to check"
        lists = {"Warnings": warnings, "In the residuals": findings, "Notes": self.notes}
        return Verdict(mood, f"{headline}.", advice.strip(), lists)

    def key_figures(self) -> Facts:
        """Those of separate fits add up, if each has a maximum."""
        found = {**self.result, **self.result.get("criteria", {})}
        scores = ["log_likelihood", "log_evidence"] + ["aicc", "bic"] * (self.fit.posterior is None)
        keys = [] if set(self.statuses) & set(NO_MAXIMUM) else scores
        pairs = []
        for key in (key for key in (*keys, "n_params", "n_obs") if key in found):
            value, name = found[key], heading(key)
            if isinstance(value, list):
                value, name = None if None in value else sum(value), f"total {name}"
            elif self.separate:
                name += " in each group"
            elif key == "log_likelihood" and self.fit.posterior is not None:
                name += " at the mean"
            pairs.append((name, number(value, key)))
        return Facts(pairs, "tiles")

    def model(self) -> Section:
        fit, steps = self.fit, self.fit.transform.names
        text = f"The model has {counted(fit.model.states, 'state')}, x. The data y are "
        text += quoted(self.data["observed"])
        text += f", after the transform {', then '.join(steps)}." if steps else "."
        text += " Estimated entries show their posterior means." * (fit.posterior is not None)
        context = parameterisation_of(fit.model).context
        if context.covariates:
            text += f" The covariates are {quoted(list(context.covariates))}."
        if context.continuous:
            index = fit.data.index[0] if isinstance(fit.data.index, list) else fit.data.index
            unit = (
                f"unit of `{clip(self.data['time'])}`" if is_numeric(index) else context.time_unit
            )
            unit = str(unit).removesuffix("s")
            text += f" Time is continuous, and A, B, drift and Q are rates per {unit}."
        if isinstance(fit.model, ARIMA | VARMA):
            return Section("Model", [f"{_orders(fit.model)} {text.partition('x. ')[2]}"])
        if self.separate:
            text += f" The values are those of the group `{clip(self.data['groups'][self.group])}`."
        varying = figures.varying_entries(fit, self.group) if self.estimated else None
        return Section("Model", [text, matrices(fit, self.data, self.group), varying])

    def estimates(self) -> Section:
        result, percent = self.result, f"{100 * self.level:g}%"
        records = result.get("estimates", [])
        if self.fit.posterior is not None:
            note = f"Posterior means and standard deviations, with central {percent} intervals."
            records = self.with_checks(records)
        elif summary := panel.summary_of(result, self.fit):
            note = f"{summary.method}."
        else:
            note = "" if self.analysis["standard_errors"] else "No standard errors were asked for."
        blocks = [table(records, "", note, "estimates.csv")]
        for key, title in _FURTHER.items():
            blocks.append(table(result.get(key, []), title, self.ends, f"{key}.csv"))
        return Section("Estimates" if self.estimated else "Where the search stopped", blocks)

    def with_checks(self, records: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """SVI has no chains to check, and the priors have a table of their own."""

        def check(key: str, value: float | None) -> Cell:
            good = value is not None and (
                value <= limits.MOST_R_HAT if key == "r_hat" else value >= limits.LEAST_SIZE
            )
            return Cell(number(value, key), "n" if good else "n alert")

        keys = ("r_hat", "ess") if self.fit.method in BY_NUTS else ()
        return [
            {key: x for key, x in row.items() if key not in ("r_hat", "ess", "prior")}
            | {key: check(key, row[key]) for key in keys}
            for row in records
        ]

    def quantities(self) -> Section:
        tables = self.result.get("quantities", {}) if self.estimated else {}
        # These headings may be the user's own names.
        named = {
            title: [{Cell(_spelled(key)): x for key, x in row.items()} for row in rows]
            for title, rows in tables.items()
        }
        blocks = [
            table(named[title], title, self.ends * any("lower" in row for row in rows))
            for title, rows in tables.items()
        ]
        return Section("What the model implies", blocks)

    def posterior(self) -> Section:
        priors: dict[str, list[str]] = {}
        parameterisation, given = parameterisation_of(self.fit.model), self.result.get("priors", {})
        for k in parameterisation.reading_order if given else ():
            priors.setdefault(given[parameterisation.names[k]], []).append(
                parameterisation.names[k]
            )
        records = [
            {"parameters": Cell(listed(names, 4), "wrap"), "prior": Cell(clip(text, 300), "wrap")}
            for text, names in priors.items()
        ]
        stated = table(records, "Priors, defaults included")
        if self.fit.posterior is None:
            return Section("Priors", [stated])
        charts = None if self.separate else figures.draws(self.fit, self.level)
        return Section("Posterior and priors", [_health(self.fit.posterior), charts, stated])

    def plots(self, picture: bytes | None) -> Section:
        caption = "The data, and the signal: what the model makes of them without their noise."
        caption += " `fitted.csv` has every column." * (self.fit.model.observed > 1)
        caption += figures.of_group(self.fit, self.group)
        shown = Picture(b64encode(picture).decode(), caption) if picture else None
        if isinstance(self.fit.model, ARIMA | VARMA):  # their states are only lags
            return Section("Data and states", [shown])
        try:
            states = figures.states(self.fit, self.level, self.group) if self.estimated else None
        except PyroSSMError as error:
            return Section("Data and states", [shown, f"The states are not drawn. {error}"])
        return Section("Data and states", [shown, states])

    def forecasts(self, forecast: Any) -> Section:
        drawn = forecast is not None and self.estimated
        note = "Scores of forecasts from earlier origins, against what followed."
        return Section(
            "Forecasts",
            [
                figures.forecast(self.fit, forecast, self.group) if drawn else None,
                *(forecast.warnings if drawn else ()),
                table(self.result.get("backtest", []), "Backtest", note, "backtest.csv"),
            ],
        )

    def diagnostics(self) -> tuple[list[str], list[Any]]:
        try:
            return checks.examine(self.fit, self.level, self.group) if self.estimated else ([], [])
        except PyroSSMError as error:
            self.notes.append(f"The residuals were not tested. {error}")
            return [], self.notes[-1:]

    def search(self) -> Section | None:
        fit = self.fit
        if self.separate or fit.method in BY_NUTS:
            return None
        text = f"The fit took {counted(fit.iterations, 'iteration')}."
        maxima = [number(x, "log_likelihood") for x in fit.maxima.tolist() if np.isfinite(x)]
        if len(maxima) > 1 and self.estimated:
            text += f" Its starts met {len(maxima)} maxima, at {listed(maxima)}."
        return Section("Convergence", [text, figures.convergence(fit)])

    def provenance(self) -> Section:
        data = self.data
        pairs = [
            ("Data file", clip(data["path"], 300)),
            ("Its SHA-256", data["sha256"]),
            ("Seed", str(self.result["seed"])),
        ]
        return provenance(self.result, pairs, "result.json")


def _spelled(key: str) -> str:
    return heading(key) if key == "standard_error" else key


def _health(posterior: Any) -> Facts:
    """The worst value of each check, beside what it should be."""
    chains, draws = posterior.values.shape[:2]
    if posterior.pareto_k is not None:
        k = float(np.max(np.asarray(posterior.pareto_k)))
        return Facts(
            [
                ("Draws", f"{draws:,}, from the guide"),
                ("Pareto k", f"{k:.2f} (should be at most {limits.MOST_K})"),
                ("ELBO", number(float(np.sum(np.asarray(posterior.elbo))), "log_evidence")),
            ]
        )
    r_hat = number(posterior.r_hat.max().item(), "r_hat")
    size = number(posterior.ess.minimum(posterior.ess_tail).min().item(), "ess")
    return Facts(
        [
            ("Draws", f"{counted(chains, 'chain')} of {draws:,}"),
            ("Largest R-hat", f"{r_hat} (should be at most {limits.MOST_R_HAT})"),
            (
                "Least effective size",
                f"{size}, bulk or tail (should be {limits.LEAST_SIZE} or more)",
            ),
            ("Divergences", number(int(np.sum(np.asarray(posterior.divergences))))),
        ]
    )


def _orders(model: Any) -> str:
    """Its states are only lags, so the coefficients say more than the matrices would."""
    options = registry.describe(model)["options"]  # type: ignore[index]
    order = ", ".join(map(str, options["order"]))
    text = f"The model is {type(model).__name__}({order})"
    if any((seasonal := options.get("seasonal") or [0] * 4)[:3]):
        text += f"({', '.join(map(str, seasonal[:3]))}) with a season of {seasonal[3]}"
    return f"{text}{', with a constant' * bool(options['constant'])}."
