"""Covariates and times in every form, and the three ways to say which names are covariates."""

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy.stats import norm

import pyrossm
from pyrossm import ConfigError, DataError, ModelError, StateSpaceModel, families
from pyrossm.model.interface import parameterisation_of, prepare
from tests.computed import CASES, KNOWN, PRICE, TIMES, T

DAYS = pd.date_range("2024-01-01", periods=T)
FRAME = pd.DataFrame({"note": "text", "known": KNOWN, "price": PRICE}, DAYS)
BOTH = CASES["covariates"]
Y = pd.Series(BOTH.y()[:, 0], DAYS)
LEVEL = {"P0": "diffuse", "initial_time": 1}


def undeclared(case, **options):
    model = StateSpaceModel(**case.declaration | {"covariates": None} | options)
    model.set_parameters(case.values)
    return model


def regression(**changes):
    """y = 2 price + noise."""
    entries = {"Q": 0, "P0": 0, "R": 1, "offset": "2*price", "covariates": ["price"]}
    return StateSpaceModel(1, 1, **entries | changes)


def walk(**changes):
    return StateSpaceModel(
        1, 1, **{"time": "continuous", "Q": 1, "R": 0, "P0": "diffuse"} | changes
    )


@pytest.mark.parametrize(
    "covariates",
    [
        FRAME,
        FRAME[::-1],
        {"price": torch.tensor(PRICE), "known": KNOWN.tolist()},
        {"price": FRAME["price"][::-1], "known": KNOWN[:, None]},
        [FRAME["known"], FRAME["price"]],
        np.c_[PRICE, KNOWN],
        np.c_[PRICE, KNOWN].tolist(),
        pd.DataFrame(np.c_[PRICE, KNOWN], DAYS),
        FRAME.to_records(),
    ],
)
def test_every_form_of_one_series_covariates(covariates):
    found = BOTH.model().log_likelihood(Y, covariates=covariates)
    assert found.item() == pytest.approx(BOTH.log_likelihood())


NORTH, SOUTH = FRAME["price"].rename("north"), -FRAME["price"][2:7].rename("south")


@pytest.mark.parametrize(
    "covariates",
    [
        [SOUTH, NORTH],
        {"price": [SOUTH, NORTH]},
        {"south": SOUTH.to_frame("price"), "north": FRAME},
        [FRAME, {"price": SOUTH.to_numpy()}],
        [PRICE, SOUTH.to_numpy()],
        {"price": np.stack([PRICE, np.append(SOUTH, [np.nan] * 4)])},
    ],
)
def test_every_form_of_a_ragged_panels_covariates(covariates):
    found = regression().log_likelihood([NORTH * 3, SOUTH * 3], covariates=covariates)
    assert found.tolist() == pytest.approx([norm.logpdf(x).sum() for x in (NORTH, SOUTH)])


def test_a_shared_table_is_read_at_each_series_times():
    y = [NORTH * 3, NORTH[2:7].rename("south") * 3]
    found = regression().log_likelihood(y, covariates=FRAME)
    assert found.tolist() == pytest.approx([norm.logpdf(x / 3).sum() for x in y])
    y[1] = y[1].iloc[[0, 0, 3]]
    found = regression(time="continuous").log_likelihood(y, covariates=FRAME)
    assert found.tolist() == pytest.approx([norm.logpdf(x / 3).sum() for x in y])


@pytest.mark.parametrize(
    ("covariates", "words"),
    [
        (None, "needs `covariates`: `price`"),
        (FRAME[["known"]], "needs the covariate `price`, but covariates has only `known`"),
        (PRICE[:5], "has 5 rows, but needs 9"),
        (FRAME.shift(freq="D"), "no single row for 2024-01-01"),
        (FRAME.shift(), r"nan at row 0 \(2024-01-01.*column `price`"),
        ({"price": [0, 1, np.inf, *PRICE[3:]]}, "inf at row 2"),
        ({"price": [0, 1, "n/a", *PRICE[3:]]}, r"covariates\['price'\] is 'n/a' at row 2"),
        (pd.concat([FRAME, FRAME], axis=1), "two columns named `price`"),
    ],
)
def test_bad_covariates_are_named(covariates, words):
    with pytest.raises(DataError, match=words):
        regression().smooth(Y, covariates=covariates)


def test_the_first_row_may_be_missing_only_where_nothing_reads_it():
    lagged, entries = FRAME.shift(), {"Q": "exp(price)", "R": 1, "covariates": ["price"]}
    model = StateSpaceModel(1, 1, **entries, **LEVEL)
    found = model.log_likelihood(Y, covariates=lagged)
    assert found == model.log_likelihood(Y, covariates=lagged.fillna({"price": 5}))
    for changes in ({"initial_time": 0}, {"A": 0.5, "P0": "stationary"}):
        with pytest.raises(DataError, match="nan at row 0"):
            StateSpaceModel(1, 1, **entries | LEVEL | changes).smooth(Y, covariates=lagged)


@pytest.mark.parametrize("name", ["covariates", "factors", "functions", "module"])
def test_columns_or_the_models_own_table_say_which_names_are_covariates(name):
    case = CASES[name]
    for model, given in ((undeclared(case), FRAME), (undeclared(case, covariates=FRAME), None)):
        found = model.smooth(case.y(), covariates=given).log_likelihood
        assert found.item() == pytest.approx(case.log_likelihood())
        drawn = model.simulate(covariates=given, seed=0).y
        np.testing.assert_allclose(drawn, case.model().simulate(**case.rows, seed=0).y)


def test_the_likelihood_is_differentiable_in_the_parameters_of_a_model_that_lists_none():
    model = regression(offset="b*price", covariates=None)
    model.set_parameters({"b": 0.5})
    model.log_likelihood(PRICE, covariates=FRAME).backward()
    slopes = torch.cat([x.grad for x in model.parameters()])
    assert slopes.sum().item() == pytest.approx(0.5 * (PRICE**2).sum())


def test_a_fit_declares_the_model_again_with_its_values_and_priors():
    options = {"b": {"prior": "Normal(0, 3)", "bounds": [-9, 9]}}
    R = [[pyro.distributions.HalfNormal(2.0)]]
    model = regression(offset="b*price", R=R, parameters=options, covariates=None)
    model.set_parameters({"b": 0.25})
    ready = prepare(model, Y, covariates=FRAME)[0]
    assert (ready.priors, ready.parameter_values()["b"]) == (model.priors, 0.25)
    fit = pyrossm.fit(model, Y, covariates=FRAME)
    seen = Y.notna()
    slope = np.linalg.lstsq(PRICE[seen, None], Y[seen])[0].item()
    assert fit.model.parameter_values()["b"].item() == pytest.approx(slope, abs=1e-4)
    assert (fit.n_params, len(model.parameter_values())) == (2, 3)
    assert pyrossm.fit(model, fit.data).log_likelihood == pytest.approx(fit.log_likelihood)


def test_a_family_and_an_argument_with_a_default_take_their_covariates_from_the_columns():
    def variance(r, known=0.0):
        return [r.exp() + known]

    fit = pyrossm.fit(families.level(R=variance), Y, covariates=FRAME, transform="centre")
    assert isinstance(fit.model, families.Structural)
    np.testing.assert_allclose(np.diff(fit.params["R"][:, 0, 0]), np.diff(KNOWN))


def test_columns_that_nothing_uses_are_refused_and_a_program_asks_for_the_declaration():
    with pytest.raises(DataError, match="It has `prise`: is that `price`"):
        pyrossm.fit(regression(offset="b*prise", covariates=None), Y, covariates=FRAME)
    with pytest.raises(ModelError, match=r"covariates=\['price'\]"):
        regression(covariates=None)(Y, covariates=FRAME)


def test_a_misspelt_covariate_gets_a_warning():
    with pytest.warns(UserWarning, match="`price` is not used, while `pirce` is estimated"):
        regression(offset="2*pirce")
    with pytest.warns(UserWarning, match="list it in the model's `covariates`"):
        regression(R="1 + known").smooth(Y, covariates=FRAME)


def test_a_matrix_that_follows_covariates_is_read_once_there_are_some():
    with pytest.raises(ModelError, match="offset follows the covariate `price`"):
        _ = regression().offset
    np.testing.assert_allclose(regression(covariates=FRAME).offset[:, 0], 2 * PRICE)


def test_smoothing_and_simulating_name_an_invalid_entry():
    model, given = regression(R="1 + price"), {"covariates": {"price": [0, 0, -3]}}
    for call in (lambda: model.smooth([1.0, 2, 3], **given), lambda: model.simulate(**given)):
        with pytest.raises(ModelError, match=r"R\[0\]\[0\] is `1 \+ price`.* -2 in row 2"):
            call()


def test_the_guide_and_the_program_take_covariates_and_times():
    case = CASES["continuous with covariates"]
    model, y = case.model(), torch.tensor(case.y())
    guide = pyrossm.EMGuide(model)
    assert model.marginal(**case.rows).log_prob(y).item() == pytest.approx(case.log_likelihood())
    loss = pyro.infer.Trace_ELBO().loss(model, guide, y, **case.rows)
    assert -loss == pytest.approx(case.log_likelihood())
    assert guide.step(y, **case.rows).item() == pytest.approx(case.log_likelihood())
    assert guide.step(y, **case.rows).item() > case.log_likelihood()


HOURS = np.array([0, 1, 3, 27])
STAMPS = pd.Timestamp("2024-03-30 23:00", tz="UTC") + pd.to_timedelta(HOURS, "h")


@pytest.mark.parametrize(
    "times",
    [
        HOURS,
        HOURS + 2**60,
        torch.tensor(HOURS + 0.5),
        STAMPS.tz_convert("Europe/Paris"),
        STAMPS.tz_localize(None).to_period("h"),
        pd.to_timedelta(HOURS, "h"),
        [x.isoformat() for x in STAMPS.tz_convert("Europe/Paris")],
    ],
)
def test_every_type_of_time_counts_in_the_unit(times):
    y, model = np.array([0.0, 1, -1, 4]), walk(time_unit="hours")
    expected = norm.logpdf(np.diff(y), scale=np.sqrt(np.diff(HOURS))).sum()
    assert model.log_likelihood(y, times=times).item() == pytest.approx(expected)
    indexed = pd.Series(y, pd.Index(np.asarray(times)) if torch.is_tensor(times) else times)
    assert pyrossm.fit(walk(), indexed, time_unit="hours").log_likelihood == pytest.approx(expected)


def test_the_times_may_be_a_column_of_a_table_that_was_sorted():
    case = CASES["continuous with covariates"]
    rows = pd.DataFrame({"t": TIMES, "y": case.y()[:, 0], "price": PRICE}, np.arange(T)[::-1])
    found = case.model().log_likelihood(rows["y"], covariates=rows, times=rows["t"])
    assert found.item() == pytest.approx(case.log_likelihood())
    rows = rows.set_index("t")
    found = case.model().log_likelihood(rows["y"], covariates=rows)
    assert found.item() == pytest.approx(case.log_likelihood())


@pytest.mark.parametrize("dated", [True, False])
def test_bursts_keep_their_nanoseconds_after_a_long_outage(dated):
    gaps, y = np.array([1, 3, 400 * 86400 * 10**9, 1, 2, 5]), np.arange(7.0) ** 2
    ticks = 1_700_000_000 * 10**9 + np.cumsum([0, *gaps])
    times = pd.to_datetime(ticks) if dated else ticks
    found = walk(time_unit="nanoseconds").log_likelihood(y, times=times)
    assert found.item() == pytest.approx(norm.logpdf(np.diff(y), 0, gaps**0.5).sum())


def test_large_time_stamps_count_as_even():
    model, _ = prepare(walk(), np.zeros(500), times=1.7e9 + 0.1 * np.arange(500))
    Q = parameterisation_of(model).system(torch.zeros(0)).Q
    assert Q.flatten().tolist() == pytest.approx([0.1])


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (None, "needs the time of each row"),
        ([0, 2, 1], "times goes back from 2 to 1 in row 2"),
        ([0, np.nan, 1], "no time in row 1"),
        (["2024-01-01", None, "2024-01-03"], "no time in row 1"),
        (["a", "b", "c"], "labels such as 'a'"),
        ([0, 1], "has 2 rows, but needs 3"),
    ],
)
def test_bad_times_are_named(times, words):
    with pytest.raises(DataError, match=words):
        walk().smooth([1.0, 2, 3], times=times)


def test_what_does_not_go_with_the_kind_of_time_is_refused_or_warned_of():
    with pytest.raises(DataError, match="time='continuous'"):
        StateSpaceModel(1, 1).smooth([1.0, 2], times=[0, 5])
    with pytest.raises(ConfigError, match="no meaning in continuous time"):
        pyrossm.fit(walk(), Y, transform="difference")
    assert "only numbers its rows" in pyrossm.fit(walk(), pd.Series([1.0, 2])).warnings[0]


def test_a_simulated_ragged_panel_is_padded_and_can_be_fitted():
    model, times = walk(Q=0, R=0, P0=0, drift=2), [[0, 1, 4], [5, 5.5]]
    y = model.simulate(times=times).y
    np.testing.assert_allclose(y[..., 0], [[0, 2, 8], [0, 1, np.nan]])
    assert model.simulate(3).y[:, 0].tolist() == [0, 2, 4]
    found = walk().log_likelihood(y, times=times)
    assert found[1].item() == pytest.approx(norm.logpdf(1, scale=0.5**0.5))


def test_print_shows_how_each_matrix_is_declared():
    assert "L L' for L = [[a], [b]]" in str(CASES["factors"].model())
    assert "R: Noise(price, floor), follows `price`" in str(CASES["module"].model())
    text = str(CASES["continuous with covariates"].model())
    assert all(x in text for x in ("in continuous time", "Q: follows `price`", "b = 0.5"))
