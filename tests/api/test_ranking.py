import json

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import pyrossm
from pyrossm.analysis.evidence import loo
from pyrossm.api.ranking import compare, rank
from pyrossm.api.scorecards import CRITERIA, scorecard
from pyrossm.errors import ConfigError, DataError
from tests.analysis.evidence.cases import scalar, series

Y = series(80)
NOISE = {"A": 0.0, "Q": 0.0, "R": "diagonal"}


@pytest.fixture(scope="module")
def fits():
    models = {"noise": scalar(**NOISE), "ar": scalar(A="free", Q="diagonal")}
    return {name: pyrossm.fit(model, Y) for name, model in models.items()}


@pytest.fixture(scope="module")
def cards(fits):
    found = {name: scorecard(fit, CRITERIA) for name, fit in fits.items()}
    return json.loads(json.dumps(found, allow_nan=False))


def test_information_criteria_and_akaike_weights(fits):
    table = compare(fits, "aic").table
    noise = 80 * (np.log(2 * np.pi * np.mean(Y**2)) + 1) + 2
    gap = noise - (4 - 2 * fits["ar"].log_likelihood)
    assert table.loc["noise", "aic"] == pytest.approx(noise)
    assert table.loc["noise", "bic"] == pytest.approx(noise - 2 + np.log(80))
    assert table["difference"].tolist() == pytest.approx([0, gap])
    assert table.loc["noise", "weight"] == pytest.approx(1 / (1 + np.exp(gap / 2)))


@pytest.mark.parametrize("by", CRITERIA)
def test_every_criterion_prefers_the_true_model(cards, by):
    found = rank(cards, by)
    assert (found.best, found.columns["rank"]) == ("ar", [1, 2])
    assert sum(found.columns["weight"]) == pytest.approx(1)
    assert str(found).startswith(f"Ranked by {by}")


def test_held_out_differences_are_paired_and_weights_are_stacked(fits, cards):
    ar, noise = (loo(fits[name]).pointwise.numpy() for name in ("ar", "noise"))
    row = rank(cards, "loo").table.loc["noise"]
    assert row["difference"] == pytest.approx((ar - noise).sum())
    assert row["difference_error"] == pytest.approx(80**0.5 * (ar - noise).std(ddof=1))
    best = minimize_scalar(
        lambda w: -np.log(w * np.exp(noise) + (1 - w) * np.exp(ar)).sum(), bounds=(0, 1)
    )
    assert row["weight"] == pytest.approx(best.x, abs=1e-3)


def test_posteriors_are_ranked_by_loo_and_a_tie_is_said(sampled):
    found = compare({"one": sampled, "same": sampled})
    assert found.by == "loo"
    assert found.columns["evidence_error"][0] < 0.02
    assert "`one` is not clearly better than `same`" in found.warnings[0]


def trend(P0):
    known = {"A": [[1, 1], [0, 0.5]], "C": [[1, 0]], "Q": 0.1, "m0": "zero"}
    return pyrossm.StateSpaceModel(states=2, observed=1, R="diagonal", P0=P0, **known)


@pytest.mark.parametrize(
    ("model", "y", "options", "reason"),
    [
        (trend(["diffuse", 1.0]), Y[1:], {}, "observed cells: 80 against 79"),
        (trend(["diffuse", 1.0]), Y + 1e-9, {}, "the values differ"),
        (trend(["diffuse", 1.0]), Y, {"transform": "centre"}, "transforms: none against centre"),
        (trend(1.0), Y, {}, "one start is diffuse and the other is proper"),
        (trend("diffuse"), Y, {}, "different numbers of diffuse states"),
    ],
)
def test_fits_that_are_not_comparable_are_refused_by_name(model, y, options, reason):
    fits = {"a": pyrossm.fit(trend(["diffuse", 1.0]), Y), "b": pyrossm.fit(model, y, **options)}
    with pytest.raises(DataError, match=f"`a` and `b` cannot be compared: .*{reason}"):
        compare(fits)
    assert scorecard(fits["a"])["kind"] != scorecard(fits["b"])["kind"]


def test_a_likelihood_without_an_exact_cell_is_refused(fits):
    exact = scalar(Q="diagonal", R=0.0, m0=[Y[0, 0]], P0="zero", initial_time=1)
    with pytest.raises(DataError, match="exactly predicted cells"):
        compare(fits | {"exact": pyrossm.fit(exact, Y)})


def test_held_out_densities_compare_a_diffuse_start_with_a_proper_one(fits):
    diffuse = pyrossm.fit(trend("diffuse"), Y)
    found = compare(fits | {"trend": diffuse}, criteria="loo")
    assert found.table.loc["trend", "loo"] == pytest.approx(loo(diffuse).value)


def test_a_pool_is_compared_with_the_sum_of_separate_fits():
    y = np.stack([Y[:40], Y[40:]])
    fits = {pool: pyrossm.fit(scalar(**NOISE), y, pool=pool) for pool in (False, True)}
    table = compare(fits, "aic").table
    separate = (40 * (np.log(2 * np.pi * np.mean(y**2, 1)) + 1) + 2).sum()
    assert table.loc[False, ["aic", "n_params"]].tolist() == pytest.approx([separate, 2])


def test_a_fit_without_a_score_comes_last_with_the_reason(fits):
    unbounded = pyrossm.fit(scalar(**NOISE, D="free", obs_inputs=1), Y, v=Y)
    found = compare({"unbounded": unbounded} | fits)
    assert found.names == ["ar", "noise", "unbounded"]
    assert found.columns["rank"] == [1, 2, None]
    assert "`unbounded`: There is no estimate" in str(found)


def test_bad_arguments_are_named(fits):
    with pytest.raises(ConfigError, match="fits by name"):
        compare(list(fits.values()))
    with pytest.raises(ConfigError, match="`m` is a StateSpaceModel"):
        compare({"m": scalar()})
    with pytest.raises(ConfigError, match="Did you mean `evidence`"):
        compare(fits, "evidnce")
