"""The model as a Pyro program: sample sites for its priors, then for the states or for y alone."""

from collections.abc import Iterator
from typing import Any

import pyro
import torch
from pyro.distributions import Delta
from pyro.ops.provenance import get_provenance
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyrossm.errors import ModelError
from pyrossm.kalman.types import MATRICES
from pyrossm.model.base import ModelBase
from pyrossm.model.data.observations import Observations, broadcast
from pyrossm.model.priors.correlations import blockwise
from pyrossm.model.priors.site import PriorSite
from pyrossm.model.program import handlers, plates, provenance
from pyrossm.model.program.distributions import Emission, Marginal, PathPrior
from pyrossm.model.program.replacement import INITIAL, Replaced
from pyrossm.model.spec.literals import TimeVarying

_HELD = "pyrossm_held"


def prior_sites(model: ModelBase) -> Iterator[tuple[str, PriorSite]]:
    """A site for each group of parameters with priors, and one for all that constraints tie
    together."""
    priors, parameterisation = model._priors, model._parameterisation
    constrained = priors.region.constrained
    if priors.scalar_priors and any(
        k in priors.scalar_priors for k in parameterisation.parameters_of("A").tolist()
    ):
        priors.require_density()
    sites: dict[str, list[int]] = {}
    for group in parameterisation.groups:
        for k in (
            k
            for k in range(parameterisation.size)[group.at]
            if k in priors.scalar_priors and k not in constrained
        ):
            kind = "correlations" if k in priors.block_of else "free"
            sites.setdefault(f"{group.name}_{kind}", []).append(k)
    if (
        lacking := [parameterisation.names[k] for k in constrained if k not in priors.scalar_priors]
    ) != []:
        if len(lacking) < len(constrained):
            raise ModelError(
                f"{', '.join(lacking[:6])} must have a prior too, since "
                f"{' and '.join(priors.region.reasons)} ties them to entries that have one. "
                "Declare it, or fill in the defaults with `pyrossm.with_priors`."
            )
    elif constrained:
        sites["constrained"] = constrained
    for name, at in sites.items():
        yield model._site(name), PriorSite(priors, at, model._like, model._own_batch)


def with_parts(model: ModelBase, values: Tensor, drawn: list[tuple[Any, Tensor]]) -> Tensor:
    """`values`, with the parts at some positions replaced by draws."""
    batch = broadcast(values.shape[:-1], *(draw.shape[:-1] for _, draw in drawn))
    parts = values.expand(*batch, -1).clone()
    for at, draw in drawn:
        parts[..., at] = draw.to(parts)
    return blockwise(model._priors.blocks, "values", parts)


def _own_batch(model: ModelBase) -> torch.Size:
    return plates.subsampled(model._site("y"), model._own_batch)


def _arranged(
    model: ModelBase, data: Observations, observed: bool = False
) -> tuple[tuple[int, ...], int]:
    """The batch shape of the series, and how many of its dimensions are part of the events."""
    parameterisation = model._local_parameterisation
    batch = broadcast(_own_batch(model), parameterisation.batch_shape, data.batch_shape)
    brought = [(tuple(x.shape[:-2]), x) for x in (data.y, data.u, data.v)]
    if model._declared_from is not None:
        brought += [
            (d.batch_shape, parameterisation.fixed[name])
            for name, d in parameterisation.declared.items()
        ]
    inputs = [x for shape, x in brought if len(shape) == len(batch) > 0 and shape[0] > 1]
    return plates.arranged(model._site("y"), batch, inputs, observed)


def batch_rank(model: ModelBase, data: Observations) -> int:
    """How many batch dimensions of the model and the data are part of the events; see `plates`."""
    return _arranged(model, data)[1]


def sample_states(model: ModelBase, data: Observations, fn: Any) -> Tensor:
    """For a guide: the site `states`, with the distribution `fn` over paths."""
    return plates.sample(model._site("states"), fn, *_arranged(model, data))


def hold_parameters(model: ModelBase, values: Tensor, rank: int) -> None:
    """For a guide: point masses at `values`, marked so that the model leaves out its priors."""
    parts = blockwise(model._priors.blocks, "parts", values.detach()).nan_to_num(0)
    for name, site in prior_sites(model):
        point = Delta(parts[..., site.at], event_dim=1)
        plates.sample(name, point, _own_batch(model), rank, infer={_HELD: True})


def given_system(model: ModelBase, values: Tensor, data: Observations) -> Replaced:
    """For a guide: the system at `values`, with the matrices that handlers have values for."""
    given = {}
    for name in MATRICES if handlers.given_sites() else ():
        if _wanted(model, name):
            value = handlers.given_value(model._site(name))
            given[name] = (
                TimeVarying(value)
                if model._local_parameterisation.declared[name].time_varying
                else value
            )
    return _system(model, values, data.steps, given)


def _asked_for(site: str) -> bool:
    """Whether a handler has a value for this site, and the caller no such site of their own."""
    if site not in handlers.given_sites() or handlers.is_traced(site):
        return False
    return any(site in handlers.sites_of(h) for h in handlers.reaching(site, handlers.GIVING))


def _wanted(model: ModelBase, name: str) -> bool:
    """Whether a handler has a value for this matrix of the model."""
    if 0 in model._local_parameterisation.shapes[name] or not _asked_for(model._site(name)):
        return False
    if model.name or name in model._local_parameterisation.estimated or handlers.traces():
        return True
    if model._declared_from is not None:
        return False
    raise ModelError(
        f"`{name}` is given a value, which may be for this model's known matrix or for a site "
        f"of your own. Give the model a `name`: its matrix is then the site `name.{name}`."
    )


def _system(
    model: ModelBase,
    values: Tensor,
    steps: int,
    given: dict[str, Any],
    sources: provenance.Sources | None = None,
) -> Replaced:
    """The model's system with the values that its matrix sites are `given`."""
    replaced = model._system(values, steps, given, sources)
    if "P0" not in given:
        return replaced
    # The site shows a diffuse state as a zero variance, and reads one back in the same way.
    P0 = replaced.system.P0
    diffuse = tuple(k for k in model._local_parameterisation.diffuse if not P0[..., k, k].any())
    return replaced._replace(system=replaced.system._replace(diffuse=diffuse))


class _Holding(Messenger):
    """Silences the priors that `hold_parameters` marked. Replay copies the mark from the guide.

    Subtracting the prior in the guide instead would fail where it is zero, as it often is at a
    maximum on the boundary.
    """

    held = False

    def _pyro_post_sample(self, msg: Any) -> None:
        if msg["infer"].get(_HELD):
            getattr(msg["fn"], "base_dist", msg["fn"]).silent = self.held = True


def run(model: ModelBase, data: Observations, observed: bool) -> Tensor:
    """Issue the model's sites, and return y: that of the data if `observed`, or else a draw."""
    call = _Call(model, data, observed)
    parameterisation = model._local_parameterisation
    values = call.values
    replaced = call.matrix_sites()
    if model.view == "states":
        prior = PathPrior(parameterisation, values, data, replaced=replaced)
        path = plates.sample(model._site("states"), prior, call.batch, call.rank)
        emission: Marginal = Emission(parameterisation, values, data, path, replaced)
    else:
        emission = Marginal(parameterisation, values, data, replaced=replaced)
    y = data.y if observed else None
    return plates.sample(model._site("y"), emission, call.batch, call.rank, obs=y)


class _Call:
    """The sites that come before the states and y, in one call of a model."""

    def __init__(self, model: ModelBase, data: Observations, observed: bool) -> None:
        self.model = model
        self.parameterisation = model._local_parameterisation
        self.steps = data.steps
        self.own, (self.batch, self.rank) = _own_batch(model), _arranged(model, data, observed)
        self.given = handlers.given_sites()
        self.priors = dict(prior_sites(model))
        self._refuse_absent_sites()
        self.values, self.sources = self._sampled_values()

    def _aligned(self, site: str, value: Tensor, dims: int, own: int) -> Tensor:
        return plates.aligned(site, value, dims, own, self.batch) if self.rank else value

    def _refuse_absent_sites(self) -> None:
        """Pyro would pass over a value for a site that this model could have, but has not."""
        if not self.given:
            return
        site = self.model._site
        if self.model.view == "marginal" and _asked_for(site("states")):
            raise ModelError(
                f"`{site('states')}` is given a value, but this model integrates the states out. "
                'Set `model.view = "states"`.'
            )
        for group in self.parameterisation.groups:
            for name in (f"{group.name}_free", f"{group.name}_correlations", "constrained"):
                if site(name) not in self.priors and _asked_for(site(name)):
                    raise ModelError(
                        f"`{site(name)}` is given a value, but the model has no priors that make "
                        "it a sample site. Declare them, or give a value to the whole matrix."
                    )

    def _sampled_values(self) -> tuple[Tensor, provenance.Sources]:
        """The parameters, from their priors or else as Pyro parameters, and their provenance."""
        model, parameterisation, own, drawn = self.model, self.parameterisation, len(self.own), []
        # Predictive puts its draws in the right place only if a site has every plate's dimension.
        shape = self.own if self.rank else (1,) * (len(self.batch) - own) + self.own
        asked = [name for name in self.priors if name in self.given and _asked_for(name)]
        with _Holding() as holding:
            for name, site in self.priors.items():
                with handlers.as_tensor(name):
                    draw = plates.sample(name, site.expand(shape), self.own, self.rank)
                draw = draw[None] if draw.ndim == 0 else draw
                if draw.shape[-1] != len(site.at):
                    raise ModelError(
                        f"`{name}` is given the shape {tuple(draw.shape)}, but must be "
                        f"(..., {len(site.at)}): a vector of its entries that have priors."
                    )
                drawn.append((site.at, self._aligned(name, draw, 1, own)))
        if holding.held and asked:
            raise ModelError(
                f"`{asked[0]}` is given a value, but EMGuide holds the entries with priors at the "
                "model's own. Give a value to the whole matrix, or assign it to the model."
            )
        drawn = [] if holding.held else drawn
        if drawn and len(model._priors.scalar_priors) == parameterisation.size:
            held, values = [], model._like.new_zeros(parameterisation.size)
        else:
            pieces = model._pieces(parameterisation.groups)
            held = [
                (group.at, piece)
                for group, piece in zip(parameterisation.groups, pieces, strict=True)
            ]
            values = provenance.untracked(model._joined(pieces))
            values = self._aligned(model._site("y"), values, 1, own)
        if drawn:
            values = with_parts(model, values, [(at, provenance.untracked(x)) for at, x in drawn])
        return values, provenance.of_matrices(parameterisation, held + drawn)

    def matrix_sites(self) -> Replaced:
        """Issue the matrices as deterministic sites, and build the system from what comes back.

        A model with priors shows those that it estimates. Any other matrix is a site only while a
        handler has a value for it, since the caller's program may use the same name.
        """
        model, parameterisation = self.model, self.parameterisation
        shown = parameterisation.estimated if model._priors.scalar_priors else []
        names = [name for name in MATRICES if name in shown or _wanted(model, name)]
        given: dict[str, Any] = {}
        replaced = _system(model, self.values, self.steps, given, self.sources)
        # A stationary m0 and P0 are shown as they follow from the others.
        for initial in (False, True):
            before = len(given), dict(self.sources)
            for name in (name for name in names if (name in INITIAL) == initial):
                self._matrix_site(name, replaced, given)
            if before != (len(given), self.sources):
                replaced = _system(model, self.values, self.steps, given, self.sources)
        self._require_shared_names_to_agree(given, replaced)
        return replaced

    def _matrix_site(self, name: str, replaced: Replaced, given: dict[str, Any]) -> None:
        """Issue one matrix. If a handler changes it, it is added to `given`."""
        parameterisation = self.parameterisation
        declared = self.parameterisation.declared[name]
        site = self.model._site(name)
        matrix, dims = getattr(replaced.declared, name), len(declared.shape) + declared.time_varying
        matrix = torch.diag_embed(matrix) if declared.diagonal_only else matrix
        if name not in INITIAL and not declared.time_varying:
            matrix = matrix.squeeze(-dims - 1)
        # `series` is the model's share of the matrix's batch shape; the rest is the plates'.
        batch, series = self.values.shape[:-1], self.own
        if name in INITIAL and parameterisation.stationary:
            batch = broadcast(batch, parameterisation.batch_shape, *replaced.shapes)
            series = broadcast(series, parameterisation.batch_shape)
        elif name not in parameterisation.estimated:
            batch = series = torch.Size(declared.batch_shape)
        elif declared.batch_shape:
            batch, series = (broadcast(own, declared.batch_shape) for own in (batch, series))
        shape, own = matrix.shape[-dims:], min(len(series), self.rank)
        lead = batch[: max(len(batch) - self.rank, 0)]
        matrix = matrix.expand(*(batch or (1,)), *shape)
        matrix = matrix.reshape(*lead, *batch[len(batch) - own :], *shape)
        # A draw outside a constraint is a divergence, and must not fail the site's validation
        # instead.
        matrix = matrix.nan_to_num()
        with plates.completed(site, series, self.rank), handlers.as_tensor(site):
            value = pyro.deterministic(site, matrix, event_dim=dims + own)
        if provenance.untracked(value) is not provenance.untracked(matrix):
            value = self._aligned(site, value, dims, own) if isinstance(value, Tensor) else value
            given[name] = TimeVarying(value) if declared.time_varying else value
        elif value is not matrix:
            self.sources[name] = get_provenance(value)

    def _require_shared_names_to_agree(self, given: dict[str, Any], replaced: Replaced) -> None:
        """Conditioning on a matrix fixes its names, so refuse to leave another's behind."""
        parameterisation = self.parameterisation
        conditioned = handlers.given_sites(ConditionMessenger) if given else ()
        for name in (name for name in given if self.model._site(name) in conditioned):
            mine = set(parameterisation.parameters_of(name).tolist())
            for other in (other for other in parameterisation.estimated if other not in given):
                for k in mine.intersection(parameterisation.parameters_of(other).tolist()):
                    terms = parameterisation.dependence[name]
                    declared = parameterisation.declared[name]
                    entries, dims = terms.entry[terms.parameter == k], len(declared.stored_shape)
                    found, own = (
                        getattr(system, name).flatten(-dims)[..., entries]
                        for system in (
                            replaced.declared,
                            parameterisation.declared_system(self.values),
                        )
                    )
                    if not torch.isclose(found, own).all():
                        raise ModelError(
                            f"{name} is conditioned on, but shares `{parameterisation.names[k]}` "
                            f"with {other}, which would not follow. Condition on {other} too."
                        )
