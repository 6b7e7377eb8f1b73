"""Pyro's effect handlers on every site, and what Pyro learns of the sites' dependencies."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.autoname import scope
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceGraph_ELBO, autoguide, reparam
from pyro.infer.inspect import get_dependencies, get_model_relations

from pyrossm import DataError, EMGuide, ModelError, StateSpaceModel, TimeVarying
from tests.model.cases import DATA, MATRICES, OTHERS, dense, score, starting, tensor, traced
from tests.structures import VARYING_C, declared

NORMAL, POSITIVE = {"prior": "Normal(0, 0.3)"}, {"prior": "LogNormal(0, 0.3)"}
Y, U, V = DATA


def marginal(**changes):
    model = declared(**changes)
    model.view = "marginal"
    return model


@pytest.mark.parametrize("handler", [poutine.condition, poutine.do])
@pytest.mark.parametrize("kind", ["known", "estimated", "prior"])
@pytest.mark.parametrize("start", [None, "stationary"])
def test_y_is_scored_at_the_matrix_given(handler, kind, start):
    for name, value in OTHERS.items():
        prior = POSITIVE if name in ("Q", "R", "P0") else NORMAL
        own = {"known": {}, "estimated": {name: "free"}, "prior": {name: prior}}[kind]
        if start and name in ("m0", "P0"):
            own = {}
        model = marginal(name="mine", **starting(start) | own)
        found = score(handler(model, data={f"mine.{name}": value}), site="mine.y")
        assert found == pytest.approx(dense(start=start, **{name: value})), name


@pytest.mark.parametrize("handler", [poutine.condition, poutine.do])
@pytest.mark.parametrize("own", [{}, {"A": "free"}, {"A": NORMAL}])
def test_a_matrix_is_given_under_the_name_that_its_scopes_make(handler, own):
    model, A = marginal(name="mine", **own), OTHERS["A"]
    inner = scope(model, prefix="b")
    for program in (
        handler(scope(inner, prefix="a"), data={"a/b/mine.A": A}),
        scope(handler(inner, data={"b/mine.A": A}), prefix="a"),
    ):
        assert score(program, site="a/b/mine.y") == pytest.approx(dense(A=A))


def test_both_views_follow_a_conditioned_matrix():
    model, given = declared(A=NORMAL, R="free"), {"A": OTHERS["A"], "R": OTHERS["R"]}
    model.view = "states"
    exact = EMGuide(declared(**given))
    guide = poutine.trace(exact).get_trace(*DATA)
    nodes = traced(poutine.replay(poutine.condition(model, given), guide), *DATA)
    joint = nodes["states"]["log_prob"] + nodes["y"]["log_prob"]
    assert (joint - guide.log_prob_sum()).item() == pytest.approx(dense(**given))


def test_an_intervention_changes_what_is_drawn():
    model = StateSpaceModel(1, 1, A="free", Q=0, R=0, m0=8, P0=0)
    assert poutine.do(model, {"A": 0.25})(steps=2).flatten().tolist() == [2, 0.5]
    path = tensor([[0], [3], [4]])
    assert poutine.do(model, {"states": path})(steps=2).equal(path[1:])
    with pytest.raises(ModelError, match="Q is not finite, symmetric and positive"):
        poutine.trace(poutine.do(model, {"Q": -1.0})).get_trace(steps=2)
    with pytest.raises(ModelError, match="Give the model a `name`"):
        poutine.do(model, {"Q": 1.0})(steps=2)


def test_the_matrix_sites_can_be_fed_back():
    """The site P0 holds its stationary block, and a zero for a diffuse state."""
    A = {"structure": [["a", 0, 0], [0, 1, 0], [0, 0, 1]], "prior": "Uniform(0, 0.9)"}
    start = {"P0": ["stationary", "diffuse", "free"], "drift": [1, 0, 0], "Q": 1}
    model, y = StateSpaceModel(3, 3, A=A, **start), Y.nan_to_num()
    nodes = traced(model, y)
    a = nodes["A_free"]["value"].item()
    assert nodes["P0"]["value"].diag().tolist() == pytest.approx([1 / (1 - a * a), 0, 1])
    for sites in (["A", "P0", "R"], ["A", "A_free", "P0"], ["A"]):
        given = {site: nodes[site]["value"].clone() for site in sites}
        found = score(poutine.condition(model, given), y)
        assert found == pytest.approx(nodes["y"]["log_prob"].item())


def test_a_known_time_varying_matrix_can_be_conditioned():
    model = marginal(C=TimeVarying(VARYING_C[:5]))
    found = score(poutine.condition(model, {"C": OTHERS["C"].expand(5, 3, 2)}))
    assert found == pytest.approx(dense(C=OTHERS["C"]))


def test_a_matrix_outside_its_declaration_is_used_as_it_is_or_has_no_density():
    diagonal = {"structure": "diagonal", "bounds": (0, 0.5), **NORMAL}
    model = marginal(A=diagonal, **starting("stationary"))
    assert score(poutine.condition(model, {"A": MATRICES["A"]})) == pytest.approx(
        dense(start="stationary")
    )
    assert score(poutine.condition(model, {"A": 2 * MATRICES["A"]})) == -math.inf
    model = marginal(Q={"structure": "diagonal", **POSITIVE})
    assert score(poutine.do(model, {"Q_free": tensor([1, -0.01])})) == -math.inf


@pytest.mark.parametrize(
    ("changes", "given", "words"),
    [
        ({"A": NORMAL}, {"A": torch.eye(3)}, r"must be \(..., 2, 2\)"),
        ({"A": NORMAL}, {"A_free": torch.ones(1)}, r"must be \(..., 4\)"),
        ({"A": "free"}, {"A_free": torch.ones(4)}, "no priors"),
        ({"A": NORMAL}, {"states": torch.ones(6, 2)}, "integrates the states out"),
        ({}, {"states": torch.ones(2, 2)}, r"needs \(..., 6, 2\)"),
        ({}, {"y": torch.ones(1, 3)}, r"needs \(..., 5, 3\)"),
        ({"drift": ["a", 0], "offset": ["a", 0, 0]}, {"drift": tensor([2, 0])}, "shares `a`"),
    ],
)
def test_a_value_that_cannot_be_honoured_is_refused(changes, given, words):
    with pytest.raises(ValueError, match=words):
        score(poutine.condition(declared(**changes), given))


def test_a_value_for_each_series_needs_a_plate():
    model, y = marginal(A=NORMAL), torch.stack([Y, 2 * Y])
    program = poutine.condition(model, {"A": torch.stack([MATRICES["A"], OTHERS["A"]])})
    with pytest.raises(DataError, match="pyro.plate"):
        score(program, y, U, V)
    found = score(pyro.plate("series", 2)(program), y, U, V)
    assert found == pytest.approx(dense() + dense(2 * Y, A=OTHERS["A"]))


def test_the_callers_own_site_is_not_taken_for_a_matrix():
    def program(y, u, v):
        root = pyro.sample("Q", dist.Normal(0, 1).expand([2, 2]).to_event(2))
        return marginal(Q=root @ root.T)(y, u, v)

    root = tensor([[1, 0], [0.5, 2]])
    conditioned = poutine.condition(program, {"Q": root})
    assert score(conditioned) == pytest.approx(dense(Q=root @ root.T))
    assert conditioned(None, U, V).shape == Y.shape


def test_substitute_and_lift_reach_the_parameters():
    model = marginal(drift="free", R="diagonal", name="m")
    given = {"m_0.drift_free": OTHERS["drift"], "m_0.R_free": tensor([1, 2, 3])}
    expected = dense(drift=OTHERS["drift"], R=given["m_0.R_free"].diag())
    assert score(poutine.substitute(model, data=given), site="m.y") == pytest.approx(expected)
    negative = {"m_0.R_free": tensor([1, 2, -0.01])}
    assert score(poutine.substitute(model, data=negative), site="m.y") == -math.inf

    lifted = poutine.lift(
        model, prior={"m_0.drift_free": dist.Normal(tensor([0, 0]), 1).to_event(1)}
    )
    y, R = torch.stack([Y, 2 * Y]), model.R
    nodes = traced(pyro.plate("num_particles_vectorized", 2)(lifted), y, U, V)
    drifts = nodes["m_0.drift_free"]["value"]
    expected = [sum(dense(x, drift=drift, R=R) for x in y) for drift in drifts]
    assert nodes["m.y"]["log_prob"].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("view", ["marginal", "states"])
def test_seed_replay_and_uncondition(view):
    model = declared(drift=NORMAL)
    model.view = view
    first = poutine.trace(poutine.seed(model, 1)).get_trace(None, U, V)
    y = first.nodes["y"]["value"]
    assert poutine.seed(model, 1)(None, U, V).equal(y)
    assert poutine.replay(model, first)(None, U, V).equal(y)
    nodes = traced(poutine.uncondition(model), *DATA)
    assert nodes["y"]["value"].isfinite().all()
    if view == "marginal":
        expected = dense(nodes["y"]["value"], drift=nodes["drift_free"]["value"])
        assert nodes["y"]["log_prob"].item() == pytest.approx(expected)


def test_a_reparameterised_site_gives_the_same_likelihood():
    model = marginal(offset=NORMAL)
    nodes = traced(poutine.reparam(model, {"offset_free": reparam.HaarReparam()}), *DATA)
    assert nodes["y"]["log_prob"].item() == pytest.approx(dense(offset=nodes["offset"]["value"]))


def test_predictive_prefers_no_stale_draw_to_the_matrix_given():
    model = StateSpaceModel(1, 1, A=NORMAL, Q=0, R=0, m0=1, P0=0)
    A = tensor([0.5, 2, 3])
    for parallel in (False, True):
        samples = {"A": A.view(3, 1, 1), "A_free": A.view(3, 1)}
        for sites in (["A"], ["A", "A_free"]):
            predict = Predictive(model, {k: samples[k] for k in sites}, parallel=parallel)
            torch.testing.assert_close(predict(steps=2)["y"][:, 1, 0], A**2)


def parents(program):
    found = get_dependencies(program, DATA)["prior_dependencies"]
    return {site: set(others) - {site} for site, others in found.items()}


def test_each_site_depends_on_the_sites_that_it_uses():
    model = declared(A=NORMAL, Q=POSITIVE, offset=NORMAL, R="diagonal", **starting("stationary"))
    dynamics = {"constrained", "Q_free", "Q_correlations"}
    assert parents(model)["y"] == dynamics | {"offset_free"}
    model.view, model.name = "states", "m"
    dynamics = {f"m.{site}" for site in dynamics}
    assert parents(model)["m.states"] == dynamics
    assert parents(model)["m.y"] == {"m.states", "m.offset_free"}
    relations = get_model_relations(model, DATA, include_deterministic=True)
    assert relations["sample_sample"]["m.A"] == ["m.constrained"]
    assert relations["sample_param"]["m.R"] == ["m_0.R_free"]
    assert set(relations["sample_sample"]["m.y"]) == {"m.states", "m.offset", "m.R"}


def test_y_depends_on_a_diffuse_states_A_only_after_empty_rows():
    model = StateSpaceModel(1, 1, A=NORMAL, P0="diffuse", initial_time=1)
    model.view = "states"
    for first in (0.3, math.nan):
        found = get_dependencies(model, (tensor([first, 1.2, 0.7]),))["prior_dependencies"]
        assert ("A_free" in found["y"]) == math.isnan(first)


@pytest.mark.parametrize("way", ["marginal", "declared", "input", "smooth"])
def test_dependencies_and_gradients_pass_through_the_smoother(way):
    """`TraceGraph_ELBO` tracks the provenance of a discrete site while it takes gradients."""
    model, size = marginal(**starting("stationary")), tensor(0.9).requires_grad_()

    def program(y, u, v):
        factor = size * pyro.sample("switch", dist.Bernoulli(tensor(1)))
        if way == "marginal":
            pyro.sample("y", model.marginal(y, u, v, A=factor * MATRICES["A"]), obs=y)
        elif way == "declared":
            marginal(A=factor * MATRICES["A"], **starting("stationary"))(y, u, v)
        elif way == "input":
            model(y, factor * u, v)
        else:
            pyro.factor("y", model.smooth(y, factor * u, v).log_likelihood)

    def expected(x):
        change = {"A": x * MATRICES["A"]} if way in ("marginal", "declared") else {"u": x * U}
        return dense(start="stationary", **change)

    assert parents(program)["y"] == {"switch"}
    pyro.get_param_store().set_state({"params": {"size": size}, "constraints": {}})
    guide = lambda *_: pyro.sample("switch", dist.Bernoulli(tensor(1)))  # noqa: E731
    TraceGraph_ELBO().loss_and_grads(program, guide, *DATA)
    slope = (expected(0.9 + 1e-6) - expected(0.9 - 1e-6)) / 2e-6
    assert -size.grad.item() == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("name", ["AutoGaussian", "AutoStructured"])
@pytest.mark.parametrize("view", ["marginal", "states"])
def test_structured_guides_link_the_sites_that_the_data_tie(name, view):
    model = StateSpaceModel(1, 1, Q=POSITIVE, R=POSITIVE, P0=1.0, dtype=torch.float32)
    model.view, guide = view, getattr(autoguide, name)(model)
    svi = SVI(model, guide, pyro.optim.Adam({}), Trace_ELBO())
    assert math.isfinite(svi.step(torch.randn(4, 1)))
    links = {frozenset((a, b)) for a, others in guide.dependencies.items() for b in others}
    tie = "states" if view == "states" else "y" if name == "AutoGaussian" else "R_free"
    assert frozenset(("Q_free", tie)) in links


def test_assigning_a_draw_warns_that_its_gradient_is_lost():
    model = marginal(drift="free")
    with poutine.trace(), pytest.warns(RuntimeWarning, match="no gradient") as caught:
        model.drift = OTHERS["drift"].clone().requires_grad_()
    assert caught[0].filename == __file__


@pytest.mark.parametrize("handler", [poutine.condition, poutine.do])
def test_a_number_or_an_array_is_taken_unrounded(handler):
    given = {"A": OTHERS["A"].numpy(), "drift_free": OTHERS["drift"].tolist()}
    found = score(handler(marginal(A="free", drift=NORMAL), given))
    assert found == pytest.approx(dense(A=OTHERS["A"], drift=OTHERS["drift"]), abs=1e-10)
    assert isinstance(given["drift_free"], list)
    model = StateSpaceModel(1, 1, A="free", Q=0, R=0, m0=1, P0=0)
    assert traced(handler(model, {"A": 0.9}), steps=1)["y"]["value"].item() == 0.9


@pytest.mark.parametrize("handler", [poutine.condition, poutine.do])
def test_the_guide_follows_a_matrix_that_it_is_given_too(handler):
    model, given = declared(A="free", **starting("stationary")), {"A": OTHERS["A"]}
    loss = Trace_ELBO().loss(handler(model, given), handler(EMGuide(model), given), *DATA)
    assert -loss == pytest.approx(dense(start="stationary", **given))


def test_the_guide_does_not_overrule_an_intervention_on_a_prior_site():
    model = declared(drift=NORMAL)
    with pytest.raises(ModelError, match="EMGuide holds"):
        Trace_ELBO().loss(poutine.do(model, {"drift_free": OTHERS["drift"]}), EMGuide(model), *DATA)


@pytest.mark.parametrize("initial_time", [0, 1])
def test_the_states_view_integrates_to_the_marginal_one_after_empty_rows(initial_time):
    """The joint density is Gaussian in the path, so Laplace's integral is exact."""
    model = StateSpaceModel(1, 1, A={"init": 0.5}, P0="diffuse", initial_time=initial_time)
    y, size = tensor([math.nan] * 3 + [0.3, 1.2, 0.7])[:, None], 7 - initial_time

    def joint(path):
        program = poutine.condition(model, {"states": path[:, None], "y": y})
        return poutine.trace(program).get_trace(steps=6).log_prob_sum()

    zero = torch.zeros(size).double()
    precision = -torch.autograd.functional.hessian(joint, zero)
    mode = torch.linalg.solve(precision, torch.autograd.functional.jacobian(joint, zero))
    integral = joint(mode) - (precision / (2 * math.pi)).logdet() / 2
    assert integral.item() == pytest.approx(model.log_likelihood(y[3:]).item())
