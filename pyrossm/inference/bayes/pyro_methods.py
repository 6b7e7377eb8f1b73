"""Pyro's own SVI and NUTS, run on the model's own program.

Pyro's step sizes and its prior on the mass matrix suppose a posterior of about unit scale. So both
work on one vector that the curvature at the mode has whitened, free of the data's units.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.distributions import Normal
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from torch import Tensor
from torch.distributions import biject_to

from pyrossm.inference.bayes.svi import Guides
from pyrossm.inference.bayes.target import Target
from pyrossm.inference.bayes.trajectory import MAX_DEPTH
from pyrossm.inference.isolation import OnEngine
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.observations import Observations
from pyrossm.model.program import prior_sites

_PARTICLES = 64
_ACCEPTANCE = 0.85
_PROBE = 1e-3  # in standard deviations


class Program:
    """The model with every prior of a single problem's `target`, called on its data.

    A point (..., size) holds the values of the sample sites on Pyro's unconstrained scale.
    """

    def __init__(self, model: StateSpaceModel, data: Observations, target: Target) -> None:
        self.model = model._with_values(model._values().flatten())
        self.model._priors, self.model.view = target.priors, "marginal"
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
        adam = pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.995})  # type: ignore[attr-defined]
        elbo = Trace_ELBO(_PARTICLES, max_plate_nesting=0, vectorize_particles=True)
        self.svi = SVI(whitened, self.guide, adam, elbo)

    def _evaluate(self, live: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
        z, jacobian = self.program.coordinates(torch.from_numpy(points))
        z, density, *rest = super()._evaluate(live, z.numpy())
        return z, np.where(np.isfinite(density), density + jacobian.numpy(), -math.inf), *rest

    def _step(self, live: np.ndarray, *_: Any) -> None:
        with torch.inference_mode(False), torch.enable_grad():
            self.svi.step()
            self.target.passes += _PARTICLES
            affine = self.guide.get_transform()
        root = affine.scale_tril if self.full_rank else affine.scale.diag()
        self.state["mean"][live] = (self.centre + self.root @ affine.loc.detach()).numpy()
        self.state["root"][live] = (self.root @ root.detach()).numpy()


def sample_chains(
    program: Program,
    start: tuple[Tensor, Tensor],
    sizes: tuple[int, int, int],
    report: Callable[[int], None],
) -> tuple[dict[str, Tensor], Tensor, Tensor]:
    """Run `pyro.infer.MCMC` with `NUTS`, one chain after another.

    Args:
        start: the mode and the root of the covariance there, in the target's coordinates.
        sizes: the number of chains, and the warm-up iterations and the draws of each.
        report: is told after each iteration how many are done in all.

    Returns:
        What `Chains.draws`, `Chains.history` and `Chains.leapfrogs` give.
    """
    (chains, warmup, draws), target = sizes, program.target
    (centre,), (root,) = program.around(*start)
    whitened, visited, calls = program.whitened(centre, root), [], [program.calls]

    def at(x: Tensor) -> tuple[Tensor, Any]:
        z = program.coordinates(centre + x @ root.T)[0]
        return z, target.evaluate(z, target.problems.expand(len(z)))

    def note(_: Any, sites: dict[str, Tensor], *__: Any) -> None:
        visited.append(sites["x"].detach())
        calls.append(program.calls)
        report(len(visited))

    diverging = torch.zeros(chains, warmup + draws, 1, dtype=torch.bool)
    for own in diverging:
        x = 1.5 * torch.randn(target.size, dtype=torch.float64)
        x = x * (-0.7) ** torch.arange(30.0)[:, None]  # pulled back until it has a density
        first = x[at(x)[1].density.isfinite().int().argmax()].clone()
        kernel = NUTS(
            whitened,
            full_mass=True,
            max_plate_nesting=0,
            target_accept_prob=_ACCEPTANCE,
            max_tree_depth=MAX_DEPTH,
            init_strategy=autoguide.init_to_value(values={"x": first}),
        )
        mcmc = MCMC(kernel, draws, warmup, {"x": first}, hook_fn=note, disable_progbar=True)
        mcmc.run()
        own[[warmup + k for k in mcmc._diagnostics[0]["divergences"]]] = True
    z, found = at(torch.stack(visited))
    target.passes += program.calls
    whole = {"coordinates": z, "log_likelihood": found.log_likelihood, "density": found.density}
    whole |= {"diverging": diverging.flatten(), "n_steps": torch.tensor(calls).diff()}
    whole = {name: x.unflatten(0, diverging.shape) for name, x in whole.items()}
    record = {name: x[:, warmup:] for name, x in whole.items()}
    return record, whole["log_likelihood"].mean(0).T, whole["n_steps"].sum((0, 1))
