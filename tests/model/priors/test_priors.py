import copy
import json
import pickle
from contextlib import suppress

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import biject_to

from pyrossm import ModelError, StateSpaceModel
from pyrossm.model.priors.region import Region
from pyrossm.model.priors.scalar_priors import FAMILIES
from pyrossm.model.program.sites import prior_sites
from tests.inference.test_devices import FAR, Accelerator

LAWS = {
    "Normal(1, 2)": stats.norm(1, 2),
    "StudentT(3, 1, 2)": stats.t(3, 1, 2),
    "Cauchy(loc=1, scale=2)": stats.cauchy(1, 2),
    "Laplace(1, 2)": stats.laplace(1, 2),
    "Logistic(1, 2)": stats.logistic(1, 2),
    "HalfNormal(2)": stats.halfnorm(0, 2),
    "HalfStudentT(1, 2)": stats.halfcauchy(0, 2),
    "HalfCauchy(2)": stats.halfcauchy(0, 2),
    "LogNormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "Exponential(2)": stats.expon(0, 0.5),
    "Gamma(3, rate=2)": stats.gamma(3, scale=0.5),
    "Chi2(3)": stats.chi2(3),
    "InverseGamma(3, 2)": stats.invgamma(3, scale=2),
    "Weibull(2, 3)": stats.weibull_min(3, scale=2),
    "Beta(2, 3)": stats.beta(2, 3),
    "Uniform(-1, 3)": stats.uniform(-1, 4),
}

WALLED = {
    "free": {"A": {"prior": "Normal(0, 0.7)"}, "P0": "stationary"},
    "radius": {"A": {"prior": "Normal(0, 0.5)", "spectral_radius": 0.8}},
    "bounded": {"A": {"prior": "Normal(0, 0.7)", "bounds": (-1, 1)}, "P0": "stationary"},
    "positive": {"A": {"prior": "Beta(1, 3)"}, "P0": "stationary"},
    "bounded companion": {
        "A": {"structure": [["a", "b", "c"], [1, 0, 0], [0, 1, 0]], "prior": "Uniform(-0.5, 2)"},
        "P0": "stationary",
    },
    "companion": {
        "A": {"structure": [["a", "b", "c"], [1, 0, 0], [0, 1, 0]], "prior": "Normal(0, 1)"},
        "P0": "stationary",
    },
    "pattern": {
        "R": {
            "structure": [["r", "a", 0], ["a", "s", "b"], [0, "b", "r"]],
            "prior": {"variance": "Gamma(3, 3)", "a": "Normal(0, 1)", "b": "Normal(0, 1)"},
        }
    },
}


def site(model):
    ((_, only),) = prior_sites(model)
    return only


@pytest.mark.parametrize("text", LAWS)
@pytest.mark.parametrize("bounds", [None, (0.2, 0.9)])
def test_a_prior_is_truncated_to_its_bounds_and_renormalised(text, bounds):
    prior, scalar_prior = (
        site(StateSpaceModel(1, 1, drift={"prior": text, "bounds": bounds})),
        LAWS[text],
    )
    low, high = (0, 1) if bounds is None else scalar_prior.cdf(bounds)
    x = torch.tensor([[0.3], [0.8]], dtype=torch.float64, requires_grad=True)
    expected = scalar_prior.logpdf([0.3, 0.8]) - np.log(high - low)
    np.testing.assert_allclose(prior.log_prob(x).detach(), expected, atol=1e-12)
    (slope,) = torch.autograd.grad(prior.log_prob(x).sum(), x)
    torch.testing.assert_close(prior.priors.scalars(prior.at).kernel(x)[1], slope)
    draws = prior.sample((1000,), torch.Generator().manual_seed(0))[:, 0]
    assert stats.kstest((scalar_prior.cdf(draws) - low) / (high - low), "uniform").pvalue > 0.01


def test_a_far_tail_keeps_its_mass():
    prior = site(StateSpaceModel(1, 1, drift={"prior": "Normal(0, 1)", "bounds": (12, 13)}))
    found = prior.log_prob(torch.tensor([12.1], dtype=torch.float64))
    assert float(found) == pytest.approx(stats.truncnorm.logpdf(12.1, 12, 13))
    assert 12 < prior.sample((50,)).min() < 12.05


@pytest.mark.parametrize(
    ("declared", "words"),
    [
        ({"A": {"prior": "Normall(0, 1)"}}, "Did you mean `Normal`"),
        ({"A": {"prior": "__import__('os').getcwd()"}}, "plain numbers"),
        ({"A": {"prior": "Normal(0, 2**3)"}}, "plain numbers"),
        ({"A": {"prior": "Normal(0)"}}, r"Normal\(loc, scale\)"),
        ({"A": {"prior": "Normal(0, -1)"}}, "`scale` must be finite and above zero"),
        ({"A": {"prior": "Normal(nan, 1)"}}, "`loc` must be finite"),
        ({"A": {"prior": "Uniform(2, 1)"}}, "width"),
        ({"A": {"prior": 3}}, "give text"),
        ({"A": {"prior": "LKJ(2)"}}, "LKJ"),
        ({"A": {"prior": {"b": "Normal(0, 1)"}}}, "none of its parameters"),
        ({"A": {"prior": dist.Normal(torch.zeros(3), 1)}}, r"shape \(3,\)"),
        ({"A": {"prior": dist.Normal(torch.zeros((), requires_grad=True), 1)}}, "marginal"),
        ({"Q": {"prior": dist.Wishart(3.0, torch.eye(2))}}, "LKJ"),
        ({"Q": {"prior": {"Q[1][0]": "Normal(0, 1)"}}}, "LKJ"),
        ({"R": {"structure": "diagonal", "prior": "Uniform(-2, -1)"}}, "no mass"),
        (
            {
                "drift": {"structure": ["a", 0], "prior": "Normal(0, 1)"},
                "offset": {"structure": ["a", 0], "prior": "Normal(0, 2)"},
            },
            "`a` is shared",
        ),
    ],
)
def test_a_bad_prior_is_refused_when_it_is_declared(declared, words):
    with pytest.raises(ModelError, match=words):
        StateSpaceModel(2, 2, **declared)


def test_distributions_survive_storage_copies_and_conversion():
    model = StateSpaceModel(
        2,
        2,
        A=[[dist.Beta(2.0, 2.0), 0], [0, "free"]],
        drift=dist.Normal(torch.tensor([0.1, 5.0]), 0.3).to_event(1),
        Q={"prior": {"variance": dist.HalfCauchy(2.0), "correlation": dist.LKJCholesky(2, 3.0)}},
        R=dist.InverseGamma(3.0, 1.0).expand([2]),
    )
    assert model.priors == {
        "A[0][0]": "Beta(2, 2)",
        "drift[0]": "Normal(0.1, 0.3)",
        "drift[1]": "Normal(5, 0.3)",
        "Q[0][0]": "HalfCauchy(2)",
        "Q[1][0]": "LKJ(3) on the correlation",
        "Q[1][1]": "HalfCauchy(2)",
        "R[0][0]": "InverseGamma(3, 1)",
        "R[1][1]": "InverseGamma(3, 1)",
    }
    expected = model.sample_prior(3, seed=0).Q
    stored = StateSpaceModel(**json.loads(json.dumps(model._declaration())))
    for other in (stored, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(other.sample_prior(3, seed=0).Q, expected)
    torch.testing.assert_close(model.float().sample_prior(3, seed=0).Q, expected.float())


def test_a_full_covariance_has_lkj_correlations_and_its_own_variances():
    prior = {"variance": "Gamma(3, 2)", "correlation": "LKJ(2)"}
    Q = StateSpaceModel(4, 4, Q={"prior": prior}).sample_prior(3000, seed=0).Q.detach()
    assert stats.kstest(Q[:, 3, 3], stats.gamma(3, scale=0.5).cdf).pvalue > 0.01
    for i, j in ((1, 0), (3, 2)):
        # Each correlation of LKJ(η) in d dimensions is Beta(η - 1 + d / 2, the same) on (-1, 1).
        correlation = Q[:, i, j] / (Q[:, i, i] * Q[:, j, j]).sqrt()
        assert stats.kstest(correlation, stats.beta(3, 3, -1, 2).cdf).pvalue > 0.01


def test_every_constraint_holds_in_prior_draws():
    model = StateSpaceModel(
        3,
        3,
        **WALLED["companion"],
        **WALLED["pattern"],
        Q={"structure": "equicorrelated", "prior": "Exponential(1)"},
        offset={"structure": ["p", "1 - p", "p + s2"], "bounds": (0, 1), "prior": "Normal(0, 1)"},
    )
    with torch.no_grad():
        drawn = model.sample_prior(300, seed=0).matrices()
    assert torch.linalg.eigvals(drawn["A"]).abs().max() < 1
    assert min(torch.linalg.eigvalsh(drawn[name]).min() for name in ("Q", "R", "P0")) > 0
    assert (drawn["A"][:, 1] == torch.tensor([1, 0, 0])).all()
    assert (drawn["R"][:, 0, 0] == drawn["R"][:, 2, 2]).all()
    assert 0 <= drawn["offset"].min() <= drawn["offset"].max() <= 1


def test_a_wall_renormalises_the_prior():
    """A stationary AR(2) fills a triangle of area 4."""
    A = {"structure": [["a", "b"], [1, 0]], "prior": "Uniform(-2, 2)"}
    prior = site(StateSpaceModel(2, 2, A=A, P0="stationary"))
    found = prior.log_prob(torch.tensor([[0.5, 0.2], [0.9, 0.2]], dtype=torch.float64))
    assert found.tolist() == pytest.approx([-np.log(4), -np.inf], abs=3e-3)


@pytest.mark.parametrize("case", WALLED)
def test_any_real_vector_maps_inside_the_walls_with_the_right_jacobian(case):
    prior = site(StateSpaceModel(3, 3, **WALLED[case]))
    into, generator = biject_to(prior.support), torch.Generator().manual_seed(0)
    z = torch.randn(200, len(prior.at), dtype=torch.float64, generator=generator)
    assert prior.log_prob(into(z)).isfinite().all()
    assert prior.support.check(into(3 * z)).all()
    draws = prior.sample((50,), generator)
    for x in into.inv(draws[:10]):
        jacobian = torch.autograd.functional.jacobian(into, x).slogdet()[1]
        torch.testing.assert_close(into.log_abs_det_jacobian(x, into(x)), jacobian)
    torch.testing.assert_close(into(into.inv(draws).clone()), draws)


def test_what_has_no_density_is_refused_by_name():
    exact = StateSpaceModel(2, 2, A={"prior": "Normal(0, 1)", "spectral_radius": {"exactly": 1}})
    with pytest.raises(ModelError, match="exactly"):
        exact.sample_prior()
    partial = StateSpaceModel(2, 2, A={"prior": {"A[0][0]": "Normal(0, 1)"}}, P0="stationary")
    with pytest.raises(ModelError, match=r"A\[0\]\[1\].*must have a prior too"):
        partial.sample_prior()
    with pytest.raises(ModelError, match="no priors"):
        StateSpaceModel(1, 1).sample_prior()


def test_a_prior_too_wide_to_draw_from_is_named():
    model = StateSpaceModel(2, 2, Q={"structure": "free", "prior": "InverseGamma(1e-5, 1)"})
    with pytest.raises(ModelError, match=r"`Q\[\d\]\[\d\]` overflowed"):
        model.sample_prior(20, seed=0)


NUMBERS = st.floats().map(repr) | st.sampled_from(["0", "1", "-1", "2", "0.5", "1e-12", "1e999"])
KEYS = st.sampled_from(["", "", "", "", "loc=", "scale=", "rate=", "="])
CALLS = st.builds(
    lambda family, items: f"{family}({', '.join(map(''.join, items))})",
    st.sampled_from(list(FAMILIES)),
    st.lists(st.tuples(KEYS, NUMBERS), min_size=1, max_size=3),
)
ANYTHING = st.recursive(
    CALLS | st.text(max_size=20) | st.none() | st.floats(),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["variance", "correlation", "Q[0][0]", 1]), inner)
    ),
    max_leaves=3,
)


@settings(max_examples=400, derandomize=True, database=None, deadline=None)
@given(CALLS | ANYTHING, st.sampled_from(["drift", "Q"]))
def test_any_prior_is_refused_by_name_or_survives_its_own_text(prior, name):
    with suppress(ModelError):
        model = StateSpaceModel(2, 2, **{name: {"structure": "free", "prior": prior}})
        assert StateSpaceModel(**model._declaration())._priors.given == model._priors.given
        assert not model.sample_prior(3, seed=0).matrices()[name].isnan().any()


def test_the_walls_of_a_layout_on_a_device_can_be_read():
    model = StateSpaceModel(2, 1, A="free", C=[1, 0], P0="stationary")
    with Accelerator():
        assert len(Region(model._parameterisation.to(torch.float64, FAR)).constrained) == 4
