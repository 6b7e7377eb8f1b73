"""The sections of a config, their keys and their defaults."""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from pyrossm.errors import ConfigError
from pyrossm.study.limits import MAX_HORIZON
from pyrossm.study.tables.section import DataSection, Text, Texts

Criterion = Literal["aic", "aicc", "bic", "evidence", "loo", "lfo"]
QUICK_CRITERIA = ("aic", "aicc", "bic")
"""Those that every run computes."""


def criteria_for(by: str) -> list[str]:
    """The scores to compute for a ranking. Held-out ones stand alone, as they compare more fits."""
    return [by] if by in ("loo", "lfo") else list(dict.fromkeys([*QUICK_CRITERIA, by]))


def _number(value: Any) -> Any:
    """A number may come in quotes."""
    if isinstance(value, str):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value)
    return value


def _whole(value: Any) -> Any:
    """YAML reads 1e4 as a float."""
    value = _number(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _shorthand(key: str) -> BeforeValidator:
    """Lets `section: 12` stand for `section: {key: 12}`, and `false` for no section."""

    def expand(value: Any) -> Any:
        if value is None or value is False:
            return None
        return value if isinstance(value, dict) else {key: value}

    return BeforeValidator(expand)


def _information(value: Any) -> Any:
    return "observed" if value is True else False if value in (None, "none") else value


Count = Annotated[int, Field(ge=0), BeforeValidator(_whole)]
Positive = Annotated[int, Field(ge=1), BeforeValidator(_whole)]
Size = Annotated[float, Field(gt=0), BeforeValidator(_number)]
Declaration = Annotated[Any, WithJsonSchema({"$comment": "matrix"})]


def _key(default: Any, description: str) -> Any:
    return Field(default=default, description=description)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class ModelSection(Section):
    """x_t = A x_{t-1} + B u_t + drift + N(0, Q), and y_t = C x_t + D v_t + offset + N(0, R)."""

    states: Positive = Field(description="The number of states.")
    A: Declaration = _key(None, "The transition matrix. Default: identity.")
    B: Declaration = _key(None, "The effect of the state inputs. Default: free.")
    drift: Declaration = _key(None, "The constant of the state equation. Default: zero.")
    Q: Declaration = _key(None, "The covariance of the state noise. Default: diagonal.")
    C: Declaration = _key(None, "The loadings of the series on the states. Default: identity.")
    D: Declaration = _key(None, "The effect of the observation inputs. Default: free.")
    offset: Declaration = _key(None, "The constant of the observation equation. Default: zero.")
    R: Declaration = _key(None, "The covariance of the observation noise. Default: diagonal.")
    m0: Declaration = _key(
        None, "The first state's mean. Default: free without P0, else stationary or zero."
    )
    P0: Declaration = _key(None, "Its covariance, `stationary` or `diffuse`. Default: zero.")
    initial_time: Annotated[int, Field(ge=0, le=1), BeforeValidator(_whole)] = _key(
        0, "The time of the first state. In continuous time it is 1."
    )
    parameters: dict[Text, dict[str, Any] | None] | None = _key(
        None, "The bounds, init and prior of any parameter, by its name."
    )
    time: Literal["discrete", "continuous"] | None = _key(
        None, "`continuous` makes A, B, drift and Q rates, for rows at any times."
    )

    @model_validator(mode="after")
    def _first_time(self) -> Self:
        if self.time == "continuous" and "initial_time" not in self.model_fields_set:
            self.initial_time = 1
        return self


class FamilySection(Section):
    """A ready-made model and its options."""

    model_config = ConfigDict(extra="allow")

    family: str = Field(description="The name of the family.")


class FitSection(Section):
    """How to estimate the parameters."""

    method: Literal["em", "mle", "map", "svi", "nuts", "pyro_svi", "pyro_nuts"] = _key(
        "em", "The fitting method."
    )
    seed: Count = _key(0, "The seed of every random choice.")
    max_iter: Count | None = _key(None, "The most iterations for each start.")
    tol: Annotated[float, Field(ge=0), BeforeValidator(_number)] | None = _key(
        None, "Stop when the predicted gain is less than this."
    )
    accelerate: bool = _key(True, "False gives textbook EM.")
    starts: Positive | None = _key(None, "How many starting points to try.")
    pool: bool = _key(False, "Let the groups of a panel share one set of parameters.")
    draws: Positive | None = _key(None, "Posterior draws: in all for SVI, in each chain for NUTS.")
    warmup: Count | None = _key(None, "Warm-up iterations in each chain of NUTS.")
    chains: Positive | None = _key(None, "The number of chains of NUTS.")
    guide: Literal["full_rank", "mean_field"] | None = _key(None, "The guide of SVI.")
    engine: Literal["auto", "compiled", "sequential", "scan", "fused"] = _key(
        "auto", "The smoother."
    )
    device: str = _key("cpu", "cpu, cuda or cuda:N.")
    dtype: Literal["float64", "float32"] = _key("float64", "The precision of the fit.")
    memory_gb: Size | None = _key(None, "The working memory to which a panel is cut.")


class ForecastSection(Section):
    """Forecasts beyond the last row."""

    horizon: Annotated[int, Field(ge=1, le=MAX_HORIZON), BeforeValidator(_whole)] | None = _key(
        None, "How many steps to forecast."
    )
    times: Texts | None = _key(None, "In continuous time, the times to forecast instead.")
    inputs: str | None = _key(None, "A file with the future inputs, relative to the config.")
    draws: Literal["posterior"] | None = _key(
        None, "`posterior` adds the uncertainty of the parameters, as svi and nuts always do."
    )

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.horizon is None) == (not self.times):
            raise ConfigError("Give either `horizon` or, in continuous time, `times`.")
        return self


class BootstrapSection(Section):
    """Standard errors and intervals from refits to resampled data."""

    replicates: Positive = Field(description="How many data sets to refit.")
    kind: Literal["parametric", "innovations"] = _key("parametric", "How to make them.")


class BacktestSection(Section):
    """Forecasts from earlier origins, scored against what followed."""

    horizon: Positive = Field(description="How many steps to forecast from each origin.")
    start: str | int | float | None = _key(
        None, "The first time to forecast, or -N for the last N rows. Default: the last fifth."
    )


class AnalysisSection(Section):
    """What to compute after the fit."""

    standard_errors: Annotated[
        Literal["observed", "complete", "exact", False], BeforeValidator(_information)
    ] = _key("observed", "The information behind the standard errors, or false for none.")
    intervals: Literal["auto", "posterior", "wald"] = _key(
        "auto", "How the intervals of the parameters are made."
    )
    level: Annotated[float, Field(gt=0, lt=1), BeforeValidator(_number)] = _key(
        0.95, "The probability of every interval."
    )
    evidence: bool = _key(False, "Estimate the log marginal likelihood.")
    forecast: Annotated[ForecastSection | None, _shorthand("horizon")] = _key(
        None, "Forecast this many steps."
    )
    bootstrap: Annotated[BootstrapSection | None, _shorthand("replicates")] = _key(
        None, "Bootstrap with this many replicates."
    )
    backtest: Annotated[BacktestSection | None, _shorthand("horizon")] = _key(
        None, "Score forecasts of this many steps from earlier origins."
    )
    impute: bool = _key(False, "Fill the gaps, with intervals.")
    profile: Texts = _key([], "The parameters that get profile-likelihood intervals.")
    rank_by: Criterion = _key("aicc", "The criterion that ranks the runs of a sweep.")


class Config(Section):
    """One run."""

    data: DataSection
    model: ModelSection
    fit: FitSection = FitSection()
    analysis: AnalysisSection = AnalysisSection()

    @property
    def continuous(self) -> bool:
        return isinstance(self.model, ModelSection) and self.model.time == "continuous"

    @model_validator(mode="after")
    def _suits_its_time(self) -> Self:
        data, ahead = self.data, self.analysis.forecast
        if not self.continuous:
            for key, given in (
                ("data.time_unit", data.time_unit),
                ("analysis.forecast.times", ahead and ahead.times),
            ):
                if given:
                    raise ConfigError(f"`{key}` is for a model with `time: continuous`.")
        elif data.time is None:
            raise ConfigError("A model with `time: continuous` needs the column `data.time`.")
        elif data.fold or "difference" in data.transform:
            key = "`data.fold`" if data.fold else "The transform `difference`"
            raise ConfigError(f"{key} needs even steps, so it cannot go with `time: continuous`.")
        return self

    def resolved(self) -> dict[str, Any]:
        """Every key that has a value, defaults included."""
        return self.model_dump(exclude_none=True)


class FamilyConfig(Config):
    model: FamilySection  # type: ignore[assignment]
