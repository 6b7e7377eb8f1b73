"""Under any plates each series counts once, as in the dense Gaussian."""

import itertools
from contextlib import ExitStack

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO, TraceEnum_ELBO, autoguide

from pyrossm import DataError, EMGuide, PerSeries
from tests.model.cases import DATA, MATRICES, dense, score, tensor, traced
from tests.structures import declared

FACTORS = torch.linspace(0.5, 1.0, 6, dtype=torch.float64)
PRIOR = {"offset": {"prior": "Normal(0, 1)", "init": MATRICES["offset"]}}


def batched(source, shape, view="marginal", **changes):
    """A model and data of which `source` brings a batch, and each series' log-likelihood."""
    base = dict(zip("yuv", DATA, strict=True)) | MATRICES
    key = {"known": "A", "own": "drift"}.get(source, source)
    each = [factor * base[key] for factor in FACTORS]
    stack = torch.stack(each).view(*shape, *base[key].shape)
    known = {"A": PerSeries(stack)} if source == "known" else {}
    model = declared(drift={"init": MATRICES["drift"]}, **known, **changes)
    model.view = view
    if source == "own":
        model.drift = stack
    data = [stack if name == source else base[name] for name in "yuv"]
    return model, data, torch.tensor([dense(**{key: x}) for x in each], dtype=torch.float64)


def within(plates, function):
    def program(*args):
        with ExitStack() as stack:
            for dim, size in plates.items():
                stack.enter_context(pyro.plate(f"plate{dim}", size, dim=dim))
            return function(*args)

    return program


ARRANGEMENTS = [
    (shape, {dim: shape[dim] for dim in dims})
    for shape in [(6,), (6, 1), (1, 6), (2, 3), (2, 1, 3)]
    for count in range(len(shape) + 1)
    for dims in itertools.combinations(range(-len(shape), 0), count)
]


@pytest.mark.parametrize("source", ["y", "u", "v", "known", "own"])
@pytest.mark.parametrize(("view", "changes"), [("marginal", PRIOR), ("states", {})])
def test_the_elbo_of_the_em_guide_counts_each_series_once(source, view, changes):
    for k, (shape, plates) in enumerate(ARRANGEMENTS):
        if source in ("y", "own") or k % 5 == 0:
            model, data, each = batched(source, shape, view, **changes)
            elbo = Trace_ELBO(2, vectorize_particles=True) if k % 2 else Trace_ELBO()
            loss = elbo.loss(within(plates, model), within(plates, EMGuide(model)), *data)
            assert -loss == pytest.approx(each.sum().item()), (shape, plates)


@pytest.mark.parametrize("plates", [{-1: 3}, {-2: 2}, {-2: 2, -1: 3}, {}])
def test_series_share_a_draw_along_the_dimensions_that_no_plate_covers(plates):
    model, (y, u, v), _ = batched("y", (2, 3), **PRIOR)
    program = within(plates, model)
    nodes = traced(program, y, u, v)
    offsets = nodes["offset_free"]["value"]
    assert offsets[..., 0].numel() == torch.Size(plates.values()).numel()
    pairs = zip(y.flatten(0, 1), offsets.expand(2, 3, 3).flatten(0, 1), strict=True)
    expected = sum(dense(series, offset=offset) for series, offset in pairs)
    assert nodes["y"]["log_prob_sum"].item() == pytest.approx(expected)

    guide = autoguide.AutoDelta(program)
    one = Trace_ELBO().loss(program, guide, y, u, v)
    assert Trace_ELBO(2, vectorize_particles=True).loss(program, guide, y, u, v) == pytest.approx(
        one
    )


@pytest.mark.parametrize("plates", [{-1: 3}, {-2: 2}, {}])
@pytest.mark.parametrize("view", ["marginal", "states"])
def test_parallel_predictions_follow_their_own_draws(plates, view):
    exact = {"Q": 0, "R": 0, "P0": 0}
    model, (_, u, v), _ = batched("u", (2, 3), view, **PRIOR, **exact)
    program = within(plates, model)
    first = Predictive(program, num_samples=2)(None, u, v)
    for sites in (["offset_free"], ["offset_free", "offset"]):
        again = Predictive(program, {k: first[k] for k in sites}, parallel=True)(None, u, v)
        torch.testing.assert_close(again["y"], first["y"])


@pytest.mark.parametrize("source", ["y", "own"])
@pytest.mark.parametrize(("view", "changes"), [("marginal", PRIOR), ("states", PRIOR)])
def test_a_subsample_is_scaled_up(source, view, changes):
    model, (y, u, v), each = batched(source, (6,), view, **changes)
    chosen = torch.tensor([4, 1])

    def subsampling(function):
        def program():
            with pyro.plate("series", 6, subsample=chosen):
                function(y[chosen] if source == "y" else y, u, v)

        return program

    loss = Trace_ELBO().loss(subsampling(model), subsampling(EMGuide(model)))
    assert -loss == pytest.approx(3 * each[chosen].sum().item())


@pytest.mark.parametrize(
    ("source", "shape", "plate", "words"),
    [
        ("y", (6,), {"size": 4}, "has size 4 at dim -1"),
        ("y", (2, 3), {"size": 2}, "has size 2 at dim -1"),
        ("y", (6,), {"size": 6, "subsample_size": 2}, "Subsample y"),
        ("known", (6,), {"size": 6, "subsample_size": 1}, "per-series matrices"),
    ],
)
def test_a_plate_that_contradicts_the_batch_is_refused(source, shape, plate, words):
    model, data, _ = batched(source, shape)
    with pytest.raises(DataError, match=words), pyro.plate("series", **plate):
        model(*data)


def test_particles_among_the_batch_dimensions_are_refused():
    model, data, _ = batched("y", (2, 3))
    with pytest.raises(DataError, match="`max_plate_nesting` to 2"):
        Trace_ELBO(2, 1, vectorize_particles=True).loss(within({-1: 3}, model), lambda *_: 0, *data)


def test_a_plate_beside_the_batch_repeats_it():
    model, (y, u, v), each = batched("y", (6,))
    found = traced(within({-2: 4}, model), y, u, v)["y"]["log_prob"]
    torch.testing.assert_close(found, each.sum().expand(4, 1))
    assert within({-1: 4}, EMGuide(model))(y, u, v).shape[-3:] == (6, 6, 2)


def test_scale_mask_and_block_act_on_each_series():
    model, data, each = batched("y", (6,))
    keep = torch.arange(6) % 2 == 0
    program = within({-1: 6}, poutine.scale(poutine.mask(model, mask=keep), scale=FACTORS))
    assert score(program, *data) == pytest.approx((each * FACTORS)[keep].sum().item())
    program = within({-1: 6}, poutine.block(model, expose=["y"]))
    assert score(program, *data) == pytest.approx(each.sum().item())


def test_a_sequential_plate_covers_no_dimension():
    model, data, each = batched("y", (6,))

    def program(*data):
        for _ in pyro.plate("once", 1):
            model(*data)

    assert score(program, *data) == pytest.approx(each.sum().item())


@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.parametrize(
    ("shape", "plates"), [((), {}), ((6,), {}), ((6,), {-1: 6}), ((2, 3), {-1: 3})]
)
def test_inputs_computed_from_particles_are_no_series(shape, plates, dependent):
    model, (y, u, v), _ = batched("y", shape or (6,), **PRIOR)
    y = y if shape else y[0]

    def program():
        size = pyro.sample("size", dist.Normal(tensor(1), 1))
        room = [1] * (2 if plates else 2 + len(shape))
        within(plates, model)(
            y, u * size.view(*size.shape, *room) if dependent and size.ndim else u, v
        )

    guide = autoguide.AutoDelta(program, autoguide.init_to_value(values={"size": tensor(1)}))
    one = Trace_ELBO().loss(program, guide)
    assert Trace_ELBO(6, vectorize_particles=True).loss(program, guide) == pytest.approx(one)


def test_a_batch_that_may_be_an_enumeration_is_refused_unless_it_was_passed_in():
    model, (y, u, v), each = batched("y", (6,))

    def program(*passed):
        k = pyro.sample("k", dist.Categorical(torch.ones(6)), infer={"enumerate": "parallel"})
        model(*(passed or (y[k], u, v)))

    elbo = TraceEnum_ELBO(max_plate_nesting=0)
    assert -elbo.loss(program, lambda *_: None, y, u, v) == pytest.approx(each.sum().item())
    with pytest.raises(DataError, match="series or draws"):
        elbo.loss(program, lambda: None)
