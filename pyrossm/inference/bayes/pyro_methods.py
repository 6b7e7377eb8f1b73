"""Pyro's own SVI and NUTS, run on the model's own program.

Pyro's step sizes and its prior on the mass matrix suppose a posterior of about unit scale. So both
work on one vector that the curvature at the mode has whitened, free of the data's units.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.distributions import Normal
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from torch import Tensor
from torch.distributions import biject_to

from pyrossm.inference.bayes.isolation import OnEngine
from pyrossm.inference.bayes.nuts_trajectory import MAX_DEPTH
from pyrossm.inference.bayes.svi import Guides
from pyrossm.inference.bayes.target import Evaluation, Target
from pyrossm.inference.optimise.progress import Update
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import set_priors, values_of, with_values
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.program.sites import prior_sites

_PARTICLES = 64
_ACCEPTANCE, _DISPERSION = 0.85, 1.5
_FULL_WARMUP = 150  # in a shorter one, Pyro has too few steps left to suit a new mass matrix
_PROBE = 1e-3  # in standard deviations


class Program:
    """The model with every prior of a single problem's `target`, called on its data.

    A point (..., size) holds the values of the sample sites on Pyro's unconstrained scale.
    """

    def __init__(self, model: StateSpaceModel, data: Observations, target: Target) -> None:
        self.model = with_values(model, values_of(model).flatten())
        set_priors(self.model, target.priors)
        self.model.view = "marginal"
        self.data, self.target, self.calls = data, target, 0
        self.sites = [(name, x.at, biject_to(x.support)) for name, x in prior_sites(self.model)]

    def _parts(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The sites' values, side by side, and the log of the Jacobian that leads to them."""
        parts, jacobian = torch.zeros_like(point), torch.zeros_like(point[..., 0])
        for _, at, onto in self.sites:
            parts[..., at] = value = onto(point[..., at])
            jacobian = jacobian + onto.log_abs_det_jacobian(point[..., at], value)
        return parts, jacobian

    def coordinates(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The target's coordinates at a point, and the log of the Jacobian that leads to them."""
        (parts, jacobian), interval = self._parts(point), self.target.scalars.interval
        z = interval.inverse(parts)
        return z, jacobian - interval.forward(z)[1].abs().log().sum(-1)

    def around(self, mode: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """A mode (1, size) and a root (1, size, size) in the target's coordinates, for points."""
        parts = self.target.scalars.interval.forward(torch.cat([mode, mode + _PROBE * root[0].T]))[
            0
        ]
        points = torch.empty_like(parts)
        for _, at, onto in self.sites:
            points[:, at] = onto.inv(parts[:, at])
        return points[:1], ((points[1:] - points[0]) / _PROBE).T[None]

    def whitened(self, centre: Tensor, root: Tensor) -> Callable[[], None]:
        """The program with one latent site, `x`, where the point is centre + root x."""
        flat = Normal(torch.zeros_like(centre), 1, validate_args=False).to_event(1).mask(False)

        def program() -> None:
            self.calls += 1
            point = centre + pyro.sample("x", flat) @ root.T
            if point.requires_grad:
                # A point without a density has no gradient to give.
                point.register_hook(lambda g: g.where(g.isfinite().all(-1, keepdim=True), 0))
            parts, jacobian = self._parts(point)
            pyro.factor("jacobian", jacobian)
            given = {name: parts[..., at].to(self.target.device) for name, at, _ in self.sites}
            with OnEngine(self.target.likelihood.engine):
                poutine.condition(self.model, given)(self.data)

        return program


class AutoGuide(Guides):
    """A Gaussian over the program's points, moved by `pyro.infer.SVI` with Adam.

    It is averaged over rounds, stopped and drawn from as any of `Guides` is.
    """

    def __init__(
        self, program: Program, start: tuple[Tensor, Tensor], full_rank: bool, tol: float, seed: int
    ) -> None:
        target = program.target
        super().__init__(target, target.problems, program.around(*start), full_rank, tol, seed)
        self.program = program
        self.centre, self.root = (torch.tensor(self.state[key][0]) for key in ("mean", "root"))
        whitened = program.whitened(self.centre, self.root)
        kind = autoguide.AutoMultivariateNormal if full_rank else autoguide.AutoDiagonalNormal
        self.guide = kind(whitened, lambda _: torch.zeros_like(self.centre), init_scale=1.0)
        # The noise of a row's many entries adds up, so the more there are the less each may move.
        rate = min(0.1, 0.2 / math.sqrt(target.size))
        adam = pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.995})
        elbo = Trace_ELBO(_PARTICLES, max_plate_nesting=0, vectorize_particles=True)
        self.svi = SVI(whitened, self.guide, adam, elbo)

    def _evaluate(self, live: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
        coordinates, jacobian = self.program.coordinates(torch.from_numpy(points))
        z, density, *rest = super()._evaluate(live, coordinates.numpy())
        return z, np.where(np.isfinite(density), density + jacobian.numpy(), -math.inf), *rest

    def _step(self, live: np.ndarray, *_: Any) -> None:
        with torch.inference_mode(False), torch.enable_grad():
            self.svi.step()
            self.target.passes += _PARTICLES
            affine = self.guide.get_transform()
        root = affine.scale_tril if self.full_rank else affine.scale.diag()
        self.state["mean"][live] = (self.centre + self.root @ affine.loc.detach()).numpy()
        self.state["root"][live] = (self.root @ root.detach()).numpy()


@dataclass
class _Chain:
    """Each run is whitened about `point` by `root`, which takes in the mass matrix once learnt."""

    point: Tensor
    root: Tensor
    step_size: float = 1.0
    points: list[Tensor] = field(default_factory=list)
    steps: list[int] = field(default_factory=list)
    diverged: list[int] = field(default_factory=list)  # the iterations that did


class PyroChains:
    """Runs of `pyro.infer.MCMC` with `NUTS`, one chain after another. It reports as `Chains`
    does."""

    def __init__(
        self, program: Program, start: tuple[Tensor, Tensor], chains: int, warmup: int
    ) -> None:
        self.program, self.target, self.warmup, self.done = program, program.target, warmup, 0
        (mode,), (root,) = program.around(*start)
        self.chains = []
        for x in _DISPERSION * torch.randn(chains, len(mode), dtype=mode.dtype):
            # A start is pulled back towards the mode until it has a density.
            points = mode + (-0.7) ** torch.arange(30.0)[:, None] * (root @ x)
            first = self._at(points)[1].density.isfinite().int().argmax()
            self.chains.append(_Chain(points[first], root))

    def _at(self, points: Tensor) -> tuple[Tensor, Evaluation]:
        z = self.program.coordinates(points)[0]
        return z, self.target.evaluate(z, self.target.problems.expand(len(z)))

    def extend(self, draws: int, update: Update) -> None:
        """Carry on until each chain has this many draws, after the warm-up if that is to come."""
        warmup, total = 0 if self.done else self.warmup, self.warmup + draws

        def progress() -> tuple[float, str]:
            done = sum(len(chain.points) for chain in self.chains) // len(self.chains)
            return done / total, f"iteration {done}"

        for chain in self.chains:
            self._run(chain, warmup, total - self.done - warmup, lambda: update(progress))
        self.done = total

    def _run(self, chain: _Chain, warmup: int, draws: int, report: Callable[[], None]) -> None:
        program, centre, before = self.program, chain.point, len(chain.points)
        first, program.calls = {"x": torch.zeros_like(centre)}, 0

        def note(_: Any, sites: dict[str, Tensor], *__: Any) -> None:
            chain.points.append(centre + chain.root @ sites["x"].detach())
            chain.steps.append(program.calls)
            program.calls = 0
            report()

        whitened = program.whitened(centre, chain.root)

        def potential(sites: dict[str, Tensor]) -> Tensor:
            """On the CPU with the points, since Pyro puts the momenta where the potential is."""
            trace = poutine.trace(poutine.condition(whitened, sites)).get_trace()
            return -torch.as_tensor(trace.log_prob_sum()).cpu()

        kernel = NUTS(
            potential_fn=potential,
            step_size=chain.step_size,
            adapt_step_size=not before,
            adapt_mass_matrix=warmup >= _FULL_WARMUP,
            full_mass=True,
            target_accept_prob=_ACCEPTANCE,
            max_tree_depth=MAX_DEPTH,
        )
        mcmc = MCMC(kernel, draws, warmup, first, hook_fn=note, disable_progbar=True)
        with torch.enable_grad():
            mcmc.run()
        chain.diverged += [before + warmup + k for k in mcmc._diagnostics[0]["divergences"]]
        chain.root = chain.root @ torch.linalg.cholesky(kernel.inverse_mass_matrix["x",])
        chain.point, chain.step_size = chain.points[-1], kernel.step_size
        self.target.passes += sum(chain.steps[before:])

    def _record(self, since: int) -> dict[str, Tensor]:
        z, found = self._at(torch.stack([x for chain in self.chains for x in chain.points[since:]]))
        iterations = torch.arange(since, self.done)
        record = {
            "coordinates": z,
            "log_likelihood": found.log_likelihood,
            "density": found.density,
            "diverging": torch.cat(
                [torch.isin(iterations, torch.tensor(chain.diverged)) for chain in self.chains]
            ),
            "n_steps": torch.tensor([k for chain in self.chains for k in chain.steps[since:]]),
        }
        return {name: x.unflatten(0, (len(self.chains), -1, 1)) for name, x in record.items()}

    def draws(self) -> dict[str, Tensor]:
        """The coordinates and what was recorded with them, each (chains, draws, 1, ...)."""
        return self._record(self.warmup)

    def history(self) -> Tensor:
        """The mean log-likelihood of the chains, (1, iterations)."""
        return self._record(0)["log_likelihood"].mean(0).T

    def leapfrogs(self) -> Tensor:
        """The calls of the program that the chains have made together, (1,)."""
        return torch.tensor([sum(sum(chain.steps) for chain in self.chains)])
