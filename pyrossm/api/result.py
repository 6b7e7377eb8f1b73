"""`Fit`: an estimate, with every analysis as a method."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from pyrossm.analysis import evidence, prediction, uncertainty
from pyrossm.analysis.evidence.cross_validation import Validation
from pyrossm.analysis.evidence.marginal_likelihood import Evidence
from pyrossm.analysis.evidence.predictive_checks import PredictiveCheck, Statistic
from pyrossm.analysis.prediction.backtesting import Backtest
from pyrossm.analysis.prediction.bands import Band, Path
from pyrossm.analysis.prediction.diagnostic_tests import Diagnostics
from pyrossm.analysis.prediction.forecasting import Forecast
from pyrossm.analysis.prediction.residual_series import Residuals
from pyrossm.analysis.uncertainty import Bootstrap, Interval, Profile, Summary
from pyrossm.analysis.uncertainty.quantities import Function
from pyrossm.api.estimation import fit_again
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.data.covariates import CovariatesLike, TimesLike
from pyrossm.model.data.observations import DataLike


@cpu_by_default
@dataclass(eq=False, repr=False, kw_only=True)
class Fit(Estimate):
    """The result of `pyrossm.fit`. `Estimate` describes its fields.

    A method raises a `ConfigError` for an argument that is not valid, a `DataError` for data that
    do not suit the fit, and a `ModelError` if this kind of fit cannot answer.
    """

    # ---- how well the estimates are determined

    def summary(
        self, level: float = 0.95, information: str = "observed", intervals: str = "auto"
    ) -> Summary:
        """Estimates, standard errors, intervals that respect the constraints, criteria and
        warnings.

        A parameter that is on a boundary or is not identified is named, and gets no standard error.
        For a fit with a posterior the table holds its means, deviations, quantiles, R-hat,
        effective sample sizes and the priors.

        Args:
            level: the probability of the intervals.
            information: as for `standard_errors`.
            intervals: `wald` makes them from the standard errors, which is too narrow in a short
                series. `posterior` takes them from draws under a weak reference prior. `auto` draws
                where the data are few or an estimate is near a bound, if that costs little.
        """
        return uncertainty.summary(self, level, information, intervals)

    def standard_errors(self, information: str = "observed") -> dict[str, Tensor]:
        """The standard error of every entry of `params`, with 0 for a fixed one.

        An entry is NaN if it depends on a parameter that is on a boundary or is not identified;
        `summary().warnings` names those.

        Args:
            information: `observed` is minus the Hessian of the log-likelihood. `complete` is that
                of EM's expected log-likelihood, as if the states were seen, which understates the
                errors. With many columns `observed` is approximated, as `summary().method` then
                says, and `exact` takes the whole Hessian all the same. For a fit by `map`, the log
                prior density is added to each.
        """
        return uncertainty.standard_errors(self, information)

    def criteria(self) -> dict[str, Any]:
        """`aic`, `aicc` and `bic`, with the counts behind them: `n_identified` and `n_diffuse`.

        The penalty counts k = n_identified + n_diffuse: the rank of the Fisher information, and the
        diffuse initial states, which the data estimate too. The sample size is `fit.n_obs`. `aicc`
        is infinite unless that exceeds k + 1, and all three are NaN for a fit that found no
        estimate. ARIMA's are those of the differenced series: n_diffuse is left out of k, and taken
        off the sample size.
        """
        return uncertainty.criteria(self)

    def interval(
        self,
        function: Function,
        level: float = 0.95,
        information: str = "observed",
        bounds: tuple[float, float] | None = None,
        intervals: str = "auto",
    ) -> Interval:
        """The estimate, standard error and interval of any function of the parameters.

        The error is the delta method's, and NaN where the function depends on a parameter that is
        on a boundary or on a combination that is not identified. The interval is made as `summary`
        makes and describes it, with a Python warning if it needed draws and has none. For a fit
        with a posterior the fields are the function's posterior mean, standard deviation and
        central interval.

        Args:
            function: takes a dictionary like one fit's `params` and returns numbers, such as
                `lambda p: p["B"] / (1 - p["A"])`; or the name of a parameter.
            bounds: the range of the function, such as `(0, inf)`, which the interval then respects.
            level, information, intervals: as for `summary`.
        """
        return uncertainty.interval(self, function, level, information, bounds, intervals)

    def profile(self, parameter: str, level: float = 0.95) -> Profile:
        """The interval of values that a likelihood-ratio test would not reject, and the curve.

        It needs no normal approximation, so it also serves a parameter on or near a boundary.

        Args:
            parameter: a name as in `summary()`, such as `"Q[0][0]"`.
        """
        return uncertainty.profile(self, parameter, level)

    def bootstrap(
        self,
        replicates: int = 200,
        kind: str = "parametric",
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Simulate data sets like the real one and refit them all, starting from the estimates.

        Replicates keep the inputs, the gaps and the lengths of the series. The signs and order of
        factors are aligned with the fit's.

        Args:
            kind: `parametric` draws Gaussian noise. `innovations` resamples the fit's standardised
                innovations, and so keeps their skewness and tails.
            progress: whether to show a bar; by default, only on a terminal.
        """
        return uncertainty.bootstrap(self, replicates, kind, seed, progress)

    # ---- what the fit says about the data

    def smooth(
        self,
        *,
        times: TimesLike | None = None,
        u: DataLike | float | None = None,
        v: DataLike | float | None = None,
        covariates: CovariatesLike | None = None,
        level: float = 0.95,
        scale: str = "model",
        draws: Any = None,
    ) -> Path:
        """The states and the signal (y without its noise) given all the data, with bands.

        Args:
            times: in continuous time, any times in any order, in place of the data's own; or a
                list with those of each series.
            u, v, covariates: a row for each of `times`. Those of the state equation are needed
                and used only after the last row, since until then the data's own hold.
            scale: `original` undoes the fit's transform in the signal.
            draws: as in `forecast`.
        """
        rows = {"times": times, "u": u, "v": v, "covariates": covariates}
        return prediction.smooth(self, level=level, scale=scale, draws=draws, **rows)

    def forecast(
        self,
        horizon: int | None = None,
        u: DataLike | float | None = None,
        v: DataLike | float | None = None,
        *,
        covariates: CovariatesLike | None = None,
        times: TimesLike | None = None,
        matrices: Mapping[str, Any] | None = None,
        index: Any = None,
        level: float = 0.95,
        scale: str = "original",
        draws: Any = None,
    ) -> Forecast:
        """The `horizon` rows that follow each series' last one.

        Args:
            u, v: the future inputs, `horizon` rows of each. The first row of u drives the first
                step. Named columns and series are matched with the fit's, and times must be the
                next ones.
            covariates: their future values, `horizon` rows in any form that `fit` takes.
            times: in continuous time, those to forecast, in place of `horizon`; or a list with
                those of each series. Only evenly spaced times are continued without them.
            matrices: the future values of each time-varying matrix, by name.
            index: the future times, if the data's index is not evenly spaced. In continuous time
                it is the same as `times`.
            scale: `original` undoes the fit's transform; `model` keeps it.
            draws: `posterior` carries the uncertainty of the parameters, as `summary` has it. It
                may also be a bootstrap of this fit, or how many draws of a fit by `svi` or `nuts`
                to use. By default only those two fits carry it; 0 takes the estimates as known.
        """
        return prediction.forecast(
            self,
            horizon,
            u,
            v,
            covariates=covariates,
            times=times,
            matrices=matrices,
            index=index,
            level=level,
            scale=scale,
            draws=draws,
        )

    def impute(
        self,
        *,
        times: TimesLike | None = None,
        u: DataLike | float | None = None,
        v: DataLike | float | None = None,
        covariates: CovariatesLike | None = None,
        level: float = 0.95,
        scale: str = "original",
        draws: Any = None,
    ) -> Band:
        """The data with each missing cell filled in, given all the observed cells.

        An interval includes the observation noise. An observed cell keeps its value, with an `sd`
        of zero. `times`, u, v and `covariates` are as in `smooth`, and `scale` and `draws` as in
        `forecast`.
        """
        rows = {"times": times, "u": u, "v": v, "covariates": covariates}
        return prediction.impute(self, level=level, scale=scale, draws=draws, **rows)

    def update(
        self,
        y: DataLike | float,
        u: DataLike | float | None = None,
        v: DataLike | float | None = None,
        *,
        covariates: CovariatesLike | None = None,
        times: TimesLike | None = None,
        matrices: Mapping[str, Any] | None = None,
    ) -> Self:
        """A fit that also holds the new rows `y`, with the same estimates. This one is unchanged.

        Args:
            y, u, v: the rows that follow each series' last one, with y on the original scale. Named
                columns and series are matched with the fit's. A series that is left out gets no
                rows.
            covariates, times: those of the new rows, as in `pyrossm.fit`.
            matrices: the values for the new rows of each time-varying matrix, by name.
        """
        return prediction.update(
            self, y, u, v, covariates=covariates, times=times, matrices=matrices
        )

    def backtest(
        self,
        horizon: int = 1,
        *,
        start: Any = None,
        step: int = 1,
        refit: str | int = "once",
        level: float = 0.95,
        scale: str = "original",
        draws: Any = None,
        **options: Any,
    ) -> Backtest:
        """Forecast `horizon` rows from every `step`-th row, using only the rows before it.

        A refit starts afresh and learns the transform again, so nothing leaks from the later rows.
        Inputs, covariates, times and time-varying matrices are taken as known in advance.

        Args:
            start: the first row to forecast: a time of the index, a row's number if there is no
                index, or a negative number that counts from the end. By default the last fifth is
                forecast.
            refit: `once`, to the rows before `start`; `always`, at every origin; a number k, at
                every k-th origin; or `never`, which keeps this fit's estimates whatever rows they
                have seen.
            level, scale, draws: as in `forecast`.
            options: for the refits, as in `pyrossm.fit`.
        """
        return prediction.backtest(
            self,
            fit_again,
            horizon,
            start=start,
            step=step,
            refit=refit,
            level=level,
            scale=scale,
            draws=draws,
            **options,
        )

    def impulse_response(
        self,
        horizon: int = 20,
        *,
        shock: Any = None,
        u: Any = None,
        v: Any = None,
        orthogonal: bool = False,
        cumulative: bool = False,
        start: int = 0,
        gap: float | None = None,
        level: float = 0.95,
        draws: Any = None,
    ) -> Path:
        """The change in the states and the signal, on the model's scale, at steps 0 to `horizon`.

        Args:
            shock, u, v: what is raised at step 0: the state noise or an input. Give one of them, as
                the name or number of an entry to raise by 1, or as a vector. The default is
                `shock=0`.
            orthogonal: measure the shock in standard deviations, through the Cholesky factor of Q.
            cumulative: sum over the steps, which gives the response to a lasting change.
            start: the row of step 0, which matters if matrices vary with time. Rows that
                `difference` used up have no step, so step 0 is then the first row after them.
            gap: in continuous time, the units of time in one step: by default the spacing of the
                data if it is even, and otherwise 1. The matrices keep their values at `start`.
            draws: as in `forecast`. The responses have intervals only if there are draws.
        """
        return prediction.impulse_response(
            self,
            horizon,
            shock=shock,
            u=u,
            v=v,
            orthogonal=orthogonal,
            cumulative=cumulative,
            start=start,
            gap=gap,
            level=level,
            draws=draws,
        )

    def residuals(self) -> Residuals:
        """The innovations and the smoothed residuals at the estimates, on the model's scale."""
        return prediction.residuals(self)

    def diagnostics(
        self, *, lags: int | None = None, level: float = 0.95, threshold: float | None = None
    ) -> Diagnostics:
        """Test each column's standardised innovations, and flag outliers and breaks.

        The tests are Ljung and Box's for autocorrelation, Jarque and Bera's for normality, and the
        ratio of the last third's variance to the first third's.

        Args:
            lags: of the autocorrelations; by default 10, or a fifth of the rows if that is less.
            level: a test is reported in `messages` if it fails at this level, allowing for how many
                columns were tested.
            threshold: the t statistic beyond which a cell or a step is flagged. By default it is 3,
                raised for many cells so that a right model gets about 0.3 flags of each kind in
                all.
        """
        return prediction.diagnostics(self, lags=lags, level=level, threshold=threshold)

    # ---- how well the model accounts for them

    def log_evidence(self, method: str | None = None, *, seed: int | None = 0) -> Evidence:
        """The log marginal likelihood log p(y), with its Monte Carlo error.

        It is taken under the model's priors, with the defaults of `fit` where it declares none,
        whichever method made the fit. The mirror modes of factors all count. Other modes are
        searched for, and if there are any, each is integrated by importance sampling in place of
        the bridge.

        Args:
            method: `bridge` sampling from the draws, the default for a fit by NUTS; adaptive
                `importance` sampling, the default otherwise; or the `laplace` approximation. By
                default a small model on which importance sampling falls short gets a short run of
                NUTS.
        """
        return evidence.log_evidence(self, method, seed=seed)

    def loo(self, *, draws: int | None = None) -> Validation:
        """Leave-one-out: the log density of each row given all the other rows, earlier and later.

        Given the parameters it is exact. With a posterior, each row's effect on the parameters is
        removed by Pareto-smoothed importance sampling.

        Args:
            draws: how many of the posterior's to use: up to 4000, fewer if the data are large. 0
                holds the parameters at their estimates.
        """
        return evidence.loo(self, draws=draws)

    def lfo(
        self,
        *,
        start: Any = None,
        refit: int | None = None,
        draws: int | None = None,
        **options: Any,
    ) -> Validation:
        """Leave-future-out: the log density of each row from `start` on, given only the rows
        before.

        The model is fitted afresh to the rows before `start`. A posterior is carried forward by
        Pareto-smoothed importance sampling, and is refitted when that fails. Point estimates are
        held until the next refit.

        Args:
            start: the first row to score, as in `backtest`. By default the last fifth is scored.
            refit: the most rows between refits. By default point estimates get up to 20 refits.
            draws: as in `loo`.
            options: for the refits, as in `pyrossm.fit`.
        """
        return evidence.lfo(self, fit_again, start=start, refit=refit, draws=draws, **options)

    def predictive_check(
        self,
        statistics: Mapping[str, Statistic] | None = None,
        *,
        draws: int | None = None,
        seed: int | None = 0,
    ) -> PredictiveCheck:
        """Set statistics of the data among those of new data simulated from the fit.

        Each replicate has its own draw from the posterior, or the estimates if there is none, and
        its own path of the states.

        Args:
            statistics: functions by name, in place of the usual ones. Each takes one array (T, N)
                with NaN for a gap, and gives a number or one for each column.
            draws: how many replicates: 1000 unless the data are large.
        """
        return evidence.predictive_check(self, statistics, draws=draws, seed=seed)
