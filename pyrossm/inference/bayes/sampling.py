"""Fitting by NUTS or SVI: find the mode, run the method from there, and judge the draws."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import ConfigError, DataError, ModelError, suggest
from pyrossm.inference.bayes import convergence
from pyrossm.inference.bayes.isolation import isolated
from pyrossm.inference.bayes.laplace import laplace, tempered
from pyrossm.inference.bayes.modes import centre, target_of
from pyrossm.inference.bayes.nuts import Chains
from pyrossm.inference.bayes.posterior import Posterior
from pyrossm.inference.bayes.pyro_methods import AutoGuide, Program, PyroChains
from pyrossm.inference.bayes.svi import TOLERANCE, Guides
from pyrossm.inference.optimise.progress import progress_bar
from pyrossm.inference.options import Options, resolve
from pyrossm.inference.result import Estimate
from pyrossm.model import memory
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import parameterisation_of, priors_of, values_of, with_values
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.options import whole_number

GUIDES = ("full_rank", "mean_field")

_WARMUP, _DRAWS, _MOST_BLOCKS = 200, 500, 4
_PYRO_CHAINS = 4
_SAME_POSTERIOR = 0.02  # in log-likelihood: a mode that is found again has moved a little
_SVI_DRAWS, _SVI_STEPS = 4000, 2540


def _option(options: Options, name: str, default: int, least: int = 1) -> int:
    value = getattr(options, name)
    return default if value is None else whole_number(name, value, least)


class _Run:
    """What the methods share. `live` are the problems that have a posterior."""

    def __init__(self, model: StateSpaceModel, data: Observations, options: Options) -> None:
        if not parameterisation_of(model).size:
            raise ModelError("This model has no estimated entry, so it has no posterior to draw.")
        priors_of(model).require_density()
        self.model, self.data, self.options = model, data, options
        self.settings = resolve(options, parameterisation_of(model), data)
        self.target = target_of(model, data, options)

    def require(self, draws: int) -> None:
        size = self.target.size
        numbers = len(self.target.problems) * (draws * (5 * size + 12) + 12 * size * size)
        advice = "Ask for fewer `draws` or `chains`, or fit fewer series at a time."
        memory.require(8.0 * numbers, torch.device("cpu"), "This posterior", advice)

    def require_one(self) -> None:
        if (count := len(self.target.problems)) > 1:
            method = self.options.method
            raise ConfigError(
                f"`{method}` makes one fit at a time, but this is a batch of {count:,}. Use "
                f"method='{method.removeprefix('pyro_')}', pass one series, or set `pool`."
            )

    def start(self, tol: float | None) -> tuple[Tensor, Tensor]:
        """The modes and the roots of the covariances there, for the live problems."""
        target = self.target
        options = replace(self.options, tol=1e-4 if tol is None else tol)
        self.mode = centre(self.model, self.data, options, target)
        self.mode_values = values_of(self.mode.model).double().cpu().view(-1, target.size)
        z = target.coordinates(self.mode_values)
        improper = torch.as_tensor(self.mode.status == "unbounded").flatten()
        if improper.all():
            cause = np.ravel(self.mode.message)[0]
            raise DataError(f"There is no posterior to draw from. {cause}")
        possible = target.evaluate(z, target.problems).density.isfinite()
        self.live = target.problems[possible & ~improper]
        if not len(self.live):
            raise target.no_density(self.mode_values, self.data)
        self.symmetry = target.symmetry()
        z, root = laplace(target, z[self.live], self.live)
        return z, tempered(target, z, root, self.live)

    def resume(self, method: Chains | Guides) -> None:
        """Take up a checkpoint, unless it is of another posterior: the same declaration had other
        first states, or other coordinates, in an earlier version of the package."""
        checkpoint, fresh = self.options.checkpoint, method.state
        if checkpoint is None or (saved := checkpoint.load(self.options.method)) is None:
            return
        method.state = {name: saved[name].numpy().copy() for name in fresh}
        passes = self.target.passes.clone()
        if np.allclose(*method.log_likelihoods(fresh), rtol=1e-6, atol=_SAME_POSTERIOR):
            passes = saved["passes"].clone()
        else:
            method.state = fresh
        self.target.passes = passes

    def iterate(
        self, method: Chains | Guides, limit: int, going: Callable[[], Any], resumable: bool = True
    ) -> None:
        checkpoint, name = self.options.checkpoint if resumable else None, self.options.method

        def progress() -> tuple[float, str]:
            return method.done / limit, f"iteration {method.done}"

        with progress_bar(name.upper(), self.options.progress) as update:
            while method.done < limit and going():
                with torch.inference_mode(), np.errstate(all="ignore"):
                    method.advance()
                update(progress)
                if checkpoint is not None and checkpoint.due():
                    state = {key: torch.from_numpy(x.copy()) for key, x in method.state.items()}
                    checkpoint.save(name, state | {"passes": self.target.passes.clone()})

    def scatter(self, x: Any, dim: int = 0, fill: Any = 0) -> Tensor:
        """From the live problems along `dim` to the whole batch."""
        x = torch.as_tensor(x).movedim(dim, -1)
        out = x.new_empty(*x.shape[:-1], len(self.mode_values))
        out[...], out[..., self.live] = fill, x
        out = out.movedim(-1, dim)
        return out.reshape((*out.shape[:dim], *self.target.shape, *out.shape[dim + 1 :]))

    def align(self, values: Tensor, k: int) -> Tensor:
        """Values (count, size) of the k-th live problem, with their factors aligned with its
        mode."""
        own = self.live[k : k + 1]
        return self.symmetry.align(values[:, None], self.mode_values[own], own)[:, 0]

    def posterior(self, record: dict[str, Tensor]) -> Posterior:
        values = self.target.values(record["coordinates"])
        values = self.symmetry.align(values, self.mode_values[self.live], self.live)
        record = {name: self.scatter(x, 2).contiguous() for name, x in record.items()}
        record["values"] = self.scatter(values, 2, self.mode_values.T).contiguous()
        return Posterior(self.model, self.data, self.options.pool, record, self.options.resources)

    def _point_estimate(self, posterior: Posterior) -> tuple[Tensor, list[str]]:
        """The mean; but stable matrices can have an unstable mean, and then the nearest draw."""
        draws = posterior.values.flatten(0, 1).view(-1, *self.mode_values.shape)
        priors = self.target.priors
        mean = draws.mean(0).clamp(
            self.target.parameterisation.lower, self.target.parameterisation.upper
        )
        if (inside := priors.region.holds(mean)).all():
            return mean, []
        distance = ((draws - mean) / draws.std(0)).nan_to_num(0).square().sum(2)
        nearest = draws[distance.argmin(0), self.target.problems]
        return torch.where(inside[:, None], mean, nearest), [
            f"The posterior mean does not respect {' and '.join(priors.region.reasons)}, so "
            "`params` holds the draw nearest to it. The mean is in `posterior.mean`."
        ]

    def estimate(
        self,
        posterior: Posterior,
        judged: tuple[np.ndarray, list[str]],
        history: Tensor,
        iterations: Any,
        steps: dict[str, Any],
    ) -> Estimate:
        target, mode, device = self.target, self.mode, self.data.y.device
        values, warnings = self._point_estimate(posterior)
        log_likelihood = target.log_likelihood(values, target.problems)[0].view(target.shape)
        status = np.where(self.scatter(torch.ones_like(self.live)) == 1, judged[0], "no_density")
        status = np.where(np.isin(mode.status, ("empty_column", "unbounded")), mode.status, status)

        def as_field(x: Tensor) -> Any:
            return x.to(device) if target.shape else x.item()

        passes = target.passes.view(target.shape) + torch.as_tensor(mode.passes).cpu()
        posterior._model = model = with_values(self.model, values.view(*target.shape, -1))
        return replace(
            mode,
            model=model,
            method=self.options.method,
            log_likelihood=as_field(log_likelihood),
            status=status if target.shape else str(status),
            iterations=as_field(self.scatter(torch.as_tensor(iterations).expand(len(self.live)))),
            history=self.scatter(history, 0, -torch.inf).to(device),
            passes=as_field(passes),
            steps={kind: as_field(self.scatter(count)) for kind, count in steps.items()},
            maxima=mode.maxima[..., :0],
            warnings=mode.warnings + convergence.rival_modes(mode.maxima) + judged[1] + warnings,
            posterior=posterior,
            priors=target.priors.texts(),
            _on_boundary=torch.zeros_like(mode._on_boundary),
        )


def _default_chains(run: _Run) -> int:
    """Many where a pass costs less than calling it, since further chains are then nearly free."""
    parameterisation, likelihood = run.target.parameterisation, run.target.likelihood
    n, N = parameterisation.states, parameterisation.observed
    noise = 0 if parameterisation.declared["R"].diagonal_only else N * N * (n + N)
    work = likelihood.series.numel() * run.data.steps * (20 + n * n * (4 * n + N) + noise)
    return 4 if n > 6 or len(run.target.problems) > 3 else 16 if work < 5e5 else 8


def _lengths(options: Options) -> tuple[int, int, int]:
    """The warm-up, the draws, and the most draws to which they may be extended."""
    warmup, draws = _option(options, "warmup", _WARMUP, 0), _option(options, "draws", _DRAWS)
    if options.max_iter is None:
        return warmup, draws, draws * (_MOST_BLOCKS if options.draws is None else 1)
    limit = whole_number("max_iter", options.max_iter, 1)
    if options.warmup is None:
        warmup = min(warmup, limit // 2 if options.draws is None else max(limit - draws, 0))
    if warmup + (1 if options.draws is None else draws) > limit:
        raise ConfigError(f"`warmup` and `draws` take more iterations than `max_iter`, {limit}.")
    return warmup, min(draws, limit - warmup), limit - warmup if options.draws is None else draws


@torch.no_grad()
def nuts(model: StateSpaceModel, data: Observations, options: Options) -> Estimate:
    """Fit by the batched No-U-Turn sampler of `nuts.py`, started around the posterior mode."""
    run, (warmup, draws, most) = _Run(model, data, options), _lengths(options)
    count = _option(options, "chains", _default_chains(run))
    run.require(count * (warmup + draws))
    start = run.start(options.tol)
    chains = Chains(run.target, run.live, start, count, warmup, run.settings.seed)
    run.resume(chains)

    def extend(draws: int) -> None:
        chains.reserve(draws)
        run.iterate(chains, warmup + draws, lambda: True)

    return _until_mixed(run, chains, extend, max(draws, len(chains.state["z"])), most)


@torch.no_grad()
def pyro_nuts(model: StateSpaceModel, data: Observations, options: Options) -> Estimate:
    """Fit a single problem by Pyro's own NUTS, started around the posterior mode."""
    run, (warmup, draws, most) = _Run(model, data, options), _lengths(options)
    count = _option(options, "chains", _PYRO_CHAINS)
    run.require_one()
    run.require(count * (warmup + draws))
    start, bar = run.start(options.tol), progress_bar(options.method.upper(), options.progress)
    with isolated(run.settings.seed, data.y.device), bar as update:
        chains = PyroChains(Program(run.mode.model, data, run.target), start, count, warmup)
        return _until_mixed(run, chains, lambda draws: chains.extend(draws, update), draws, most)


def _until_mixed(
    run: _Run, chains: Chains | PyroChains, extend: Callable[[int], None], draws: int, most: int
) -> Estimate:
    """`extend` brings each chain to a number of draws: `draws`, then more up to `most`."""
    while True:
        extend(draws)
        posterior = run.posterior(chains.draws())
        if draws == most or not convergence.worth_extending(posterior):
            break
        draws = min(draws + _DRAWS, most)
    judged = convergence.judge_nuts(posterior, chains.done == run.options.max_iter)
    steps = {"leapfrog": chains.leapfrogs()}
    return run.estimate(posterior, judged, chains.history(), chains.done, steps)


@torch.no_grad()
def svi(model: StateSpaceModel, data: Observations, options: Options) -> Estimate:
    """By natural gradients, or for the method `pyro_svi` by Pyro's SVI with an autoguide."""
    guide = GUIDES[0] if options.guide is None else options.guide
    if not isinstance(guide, str) or guide not in GUIDES:
        raise ConfigError(f"There is no guide `{guide}`. {suggest(guide, GUIDES)}")
    run, limit = _Run(model, data, options), _option(options, "max_iter", _SVI_STEPS, 0)
    draws = _option(options, "draws", _SVI_DRAWS if len(run.target.problems) < 50 else 1000)
    if by_pyro := options.method == "pyro_svi":
        run.require_one()
    run.require(draws)
    tol, start = TOLERANCE if options.tol is None else run.settings.tol, run.start(None)
    how = start, guide == "full_rank", tol, run.settings.seed
    with isolated(run.settings.seed, data.y.device) if by_pyro else nullcontext():
        if by_pyro:
            guides: Guides = AutoGuide(Program(run.mode.model, data, run.target), *how)
        else:
            guides = Guides(run.target, run.live, *how)
            run.resume(guides)
        run.iterate(guides, limit, lambda: not guides.state["converged"].all(), not by_pyro)
    posterior, iterations = run.posterior(guides.draws(draws)), guides.state["iterations"]
    own = posterior.values.view(draws, *run.mode_values.shape).std(0, correction=0)[run.live]
    shares = run.scatter(guides.deviation_shares(own, run.align), 0, torch.nan).numpy()
    stopped = run.scatter(guides.state["converged"]).numpy()
    judged = convergence.judge_svi(posterior, stopped, shares, run.mode.maxima)
    return run.estimate(posterior, judged, guides.history(), iterations, {"svi": iterations})
