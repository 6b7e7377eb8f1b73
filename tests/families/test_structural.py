import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pyrossm
from pyrossm import families
from pyrossm.families import autoregression, level, registry, regression, season, trend

T = 90
rng = np.random.default_rng(0)
V = rng.normal(size=(T + 5, 2))
Y = rng.normal(0.2, 1, T).cumsum() + rng.normal(size=T) + np.resize([3, -1, 0, -2], T)
Y = Y + V[:T, 0] * rng.normal(0, 0.3, T).cumsum()
# An autoregression would take Y's season for a unit root, and end on a flat ridge. This series has
# a damped cycle, and so a maximum inside the stationary region.
CYCLIC = lfilter([1], [1, -1.2, 0.8], rng.normal(0, 3, T)) + rng.normal(size=T).cumsum()
CYCLIC += V[:T] @ [2, -1] + rng.normal(0, 2.5, T)
Y[[2, 30, 31]] = CYCLIC[[2, 30, 31]] = np.nan

PEER_NAMES = {
    "sigma2.irregular": "R[0][0]",
    "sigma2.level": "level_variance",
    "sigma2.trend": "trend_variance",
    "sigma2.seasonal": "season_variance",
    "sigma2.freq_seasonal_7.5(2)": "season_variance",
    "sigma2.ar": "ar_variance",
    "ar.L1": "ar1",
    "ar.L2": "ar2",
    "beta.x1": "D[0][0]",
    "beta.x2": "D[0][1]",
}
CASES = {
    "level": (level, {"level": "llevel"}),
    "trend and season": (
        lambda: level() + trend() + season(4),
        {"level": "lltrend", "seasonal": 4},
    ),
    "smooth trend": (trend, {"level": "strend"}),
    "fixed parts": (
        lambda: level() + trend(False) + season(4, drifting=False),
        {"level": "lldtrend", "seasonal": 4, "stochastic_seasonal": False},
    ),
    "harmonics": (
        lambda: level() + season(7.5, 2),
        {"level": "llevel", "freq_seasonal": [{"period": 7.5, "harmonics": 2}]},
    ),
    "autoregression and regression": (
        lambda: level() + autoregression(2) + regression(2, drifting=False),
        {"level": "llevel", "autoregressive": 2, "exog": V[:T]},
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES)
def test_agrees_with_unobserved_components(case):
    make, options = CASES[case]
    y = CYCLIC if "autoregressive" in options else Y
    fit = pyrossm.fit(make(), y, v=options.get("exog"), starts=4)
    assert y is Y or not fit.boundary
    peer = UnobservedComponents(y, use_exact_diffuse=True, **options)
    ours = dict(zip(fit.model._parameterisation.names, fit.model._values().tolist(), strict=True))
    at_ours = peer.smooth([ours[PEER_NAMES[name]] for name in peer.param_names])
    # statsmodels keeps log(2 pi) / 2 for each diffuse state, which KFAS and pyrossm leave out.
    constant = len(fit.model._parameterisation.diffuse) * np.log(2 * np.pi) / 2
    assert fit.log_likelihood == pytest.approx(at_ours.llf + constant, abs=1e-6)
    assert fit.log_likelihood > peer.fit(disp=False).llf + constant - 1e-5
    found = families.components(fit)
    np.testing.assert_allclose(found["level"], at_ours.level.smoothed, atol=1e-6)
    np.testing.assert_allclose(found["level_sd"][10:] ** 2, at_ours.level.smoothed_cov[10:], 1e-5)


def test_all_harmonics_of_a_fixed_season_equal_its_effects():
    effects, harmonics = (
        families.components(pyrossm.fit(level() + season(4, count, drifting=False), Y))["season"]
        for count in (None, 2)
    )
    np.testing.assert_allclose(effects, harmonics, atol=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_a_drifting_coefficient_is_a_state_of_unobserved_components_with_noise():
    fit = pyrossm.fit(level() + regression(1) + season(4, drifting=False), Y, v=V[:T, 0])
    Q, R = fit.params["Q"].diagonal().numpy(), fit.params["R"].item()
    assert Q[-1] > 0.01
    options = {"seasonal": 4, "stochastic_seasonal": False, "use_exact_diffuse": True}
    padded = np.r_[Y, [np.nan] * 5]
    like = UnobservedComponents(padded, "llevel", exog=V[:, 0], mle_regression=False, **options)
    peer = MLEModel(padded, k_states=5, initialization="diffuse")
    peer["design"], peer["transition"], peer["selection"] = (
        like["design"],
        like["transition"],
        np.eye(5),
    )
    peer["state_cov"], peer["obs_cov"] = np.diag(Q), [[R]]
    expected = peer.ssm.smooth()
    assert fit.log_likelihood == pytest.approx(expected.llf + 2.5 * np.log(2 * np.pi), abs=1e-6)
    found = families.components(fit)["coefficient_0"]
    np.testing.assert_allclose(found, expected.smoothed_state[-1, :T], atol=1e-6)
    forecast = fit.forecast(5, v=V[T:, 0])
    np.testing.assert_allclose(forecast.mean[:, 0], expected.forecasts[0, T:], atol=1e-6)
    np.testing.assert_allclose(forecast.sd[:, 0] ** 2, expected.forecasts_error_cov[0, 0, T:], 1e-6)


def test_a_drifting_regression_follows_the_inputs_that_it_is_given():
    model = regression(1, Q=0, R=0, P0=0, m0=2)
    np.testing.assert_allclose(model.simulate(v=V[:7, 0]).y[:, 0], 2 * V[:7, 0])
    fitted = pyrossm.fit(level() + regression(1), Y, v=V[:T, 0]).model
    Q, R = fitted.Q.detach(), fitted.R.detach()
    C = pyrossm.TimeVarying(np.c_[np.ones(20), V[:20, 1]][:, None])
    plain = pyrossm.StateSpaceModel(2, 1, Q=Q, R=R, C=C, P0="diffuse", initial_time=1)
    found = fitted.log_likelihood(Y[:20], v=V[:20, 1])
    assert found.item() == pytest.approx(plain.log_likelihood(Y[:20]).item())


def test_several_columns_get_their_own_components():
    columns = np.c_[Y, 3 * Y[::-1]]
    both = pyrossm.fit(families.Structural(observed=2, season=4), columns)
    each = pyrossm.fit(families.Structural(season=4), columns.T[..., None])
    assert both.log_likelihood == pytest.approx(each.log_likelihood.sum().item(), abs=1e-5)


def test_a_sum_equals_the_options_in_any_order():
    options = {"trend": "fixed", "season": [4, {"period": 9, "harmonics": 1}], "autoregression": 1}
    total = season(4) + autoregression() + trend(False) + season(9, 1) + level()
    assert total._declaration() == registry.build("structural", options, 1, 0, 0)._declaration()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: level() + level(), "Both sides"),
        (lambda: season(4) + season(12), "cycle of 4 steps"),
        (lambda: season(365.25), "needs `harmonics`"),
        (lambda: season(12, 7), "at most 6"),
        (lambda: season(10**9), "harmonics"),
        (lambda: families.Structural(level=False), "needs a level"),
        (lambda: families.Structural(trend="fixd"), "Did you mean `fixed`"),
        (lambda: families.Structural(regression="drifting"), "no `obs_inputs`"),
    ],
)
def test_components_that_cannot_work_are_refused(make, words):
    with pytest.raises(pyrossm.PyroSSMError, match=words):
        make()
