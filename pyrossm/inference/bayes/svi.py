"""Stochastic variational inference with a Gaussian guide on the target's coordinates.

Steps follow the natural gradient of the ELBO, so they have no units and need no learning rate from
the user. Particles come in antithetic pairs, and only the path derivative is used (Roeder, Wu and
Duvenaud, 2017), whose noise vanishes as the guide nears the posterior. Draws outside a constraint
are dropped, which makes the guide a truncated Gaussian.

The steps run in rounds, each longer and gentler than the last. A problem has converged when the
guides averaged over two consecutive rounds agree.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pyrossm.inference.bayes import svi_tails
from pyrossm.inference.bayes.target import Target

TOLERANCE = 0.05  # in standard deviations of the guide

_PARTICLES = 32
_FIRST_ROUND = 20
_MOST_ATTEMPTS = 50


class Guides:
    """N(mean, root root') for each problem. All that changes is in `state`."""

    def __init__(
        self,
        target: Target,
        problems: Tensor,
        start: tuple[Tensor, Tensor],
        full_rank: bool,
        tol: float,
        seed: int,
    ) -> None:
        self.target, self.problems, self.full_rank = target, problems, full_rank
        self.tol, self.seed, self.laplace = tol, seed, start[1].numpy()
        mean, root = start[0].numpy().copy(), self.laplace.copy()
        if not full_rank:
            # Independent factors take the conditional standard deviations.
            widths = np.linalg.norm(root, axis=2, keepdims=True)
            root = widths / np.linalg.norm(np.linalg.inv(root / widths), axis=1)[:, None]
            root = root * np.eye(target.size)
        self.state = {
            "done": np.zeros((), int),
            "mean": mean,
            "root": root,
            "anchor": np.concatenate([root, mean[..., None]], 2),  # the last round's average
            "moments": np.zeros((len(mean), target.size, target.size + 1)),
            "iterations": np.zeros(len(mean), int),
            "converged": np.zeros(len(mean), bool),
            "history": np.empty((0, len(mean))),
        }

    @property
    def done(self) -> int:
        return int(self.state["done"])

    def _at(self, live: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
        """The points for noise (k, size) or (live, k, size), and the target there."""
        points = self.state["mean"][live, None] + noise @ self.state["root"][live].mT
        return self._evaluate(live, points)

    def _evaluate(self, live: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """The target's coordinates at points (live, k, size), and the target there."""
        problem = self.problems[live].repeat_interleave(z.shape[1])
        found = self.target.evaluate(torch.from_numpy(z).flatten(0, 1), problem)
        return z, *(x.unflatten(0, z.shape[:2]).numpy() for x in found)

    def _noise(self, step: int) -> np.ndarray:
        shape = _PARTICLES // 2, self.target.size
        noise = np.random.default_rng([self.seed, step]).standard_normal(shape)
        return np.concatenate([noise, -noise])

    def log_likelihoods(self, first: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Those that `state` records for the first step, and those of a step from `first`."""
        points = first["mean"][:, None] + self._noise(0) @ first["root"].mT
        _, density, _, each, _ = self._evaluate(np.arange(len(points)), points)
        valid = np.isfinite(density)
        return self.state["history"][0], each.sum(1, where=valid) / valid.sum(1).clip(1)

    def advance(self) -> None:
        """One step. Its random numbers depend on its number alone, and all problems share them."""
        state, live = self.state, np.flatnonzero(~self.state["converged"])
        rounds = int(math.log2(self.done // _FIRST_ROUND + 1))
        noise = self._noise(self.done)
        _, density, gradient, log_likelihood, _ = self._at(live, noise)
        valid = np.isfinite(density)
        weights = valid / np.maximum(valid.sum(1, keepdims=True), 1)
        rate = min(0.4, 8 / self.target.size) / 1.6**rounds
        self._step(live, noise, gradient, weights, rate)

        means = state["history"][-1:].copy() if self.done else np.empty((1, len(self.problems)))
        means[0, live] = np.where(valid, weights * log_likelihood, 0).sum(1)
        state["history"] = np.concatenate([state["history"], means])
        state["iterations"][live] = state["done"] = np.array(self.done + 1)
        self._average(live, _FIRST_ROUND * 2**rounds)

    def _step(
        self,
        live: np.ndarray,
        noise: np.ndarray,
        gradient: np.ndarray,
        weights: np.ndarray,
        rate: float,
    ) -> None:
        root, unit = self.state["root"][live], np.eye(self.target.size)
        residual = (gradient @ root + noise) * weights[..., None]
        stretch = residual.mT @ noise
        stretch = (stretch + stretch.mT) / 4 if self.full_rank else stretch * unit / 2
        # A mean-field guide does not know the correlations, so the mode's steer its mean.
        metric = root if self.full_rank else self.laplace[live]
        # A posterior that presses on a constraint would draw the guide's centre far beyond it,
        # where few particles count. So the guide is pulled back once more than half of it is
        # outside.
        outside = np.maximum((weights == 0).mean(1) - 0.5, 0)[:, None, None]
        pull = residual.sum(1, keepdims=True) + 4 * outside * (weights[:, None] @ noise)
        if not self.full_rank:
            pull = (pull / root.diagonal(0, 1, 2)[:, None]) @ metric
        largest = np.abs(stretch).max((1, 2), keepdims=True)
        if self.full_rank:
            largest = np.linalg.norm(stretch, axis=(1, 2), keepdims=True)
        stretch = rate * stretch / np.maximum(1, 2 * rate * largest)
        pull = rate * pull / np.maximum(1, rate * np.linalg.norm(pull, axis=2, keepdims=True))
        lost = (weights.sum(1) == 0)[:, None, None]
        self.state["mean"][live] += (pull @ metric.mT)[:, 0]
        self.state["root"][live] = root @ (unit + stretch - lost * unit / 2)

    def _average(self, live: np.ndarray, length: int) -> None:
        """Sum the guides of this round in the last one's units, and compare them at its end."""
        state, size = self.state, self.target.size
        anchor, mean = state["anchor"][live, :, :size], state["anchor"][live, :, size]
        both = np.concatenate([state["root"][live], (state["mean"][live] - mean)[..., None]], 2)
        widths = np.linalg.norm(anchor, axis=2, keepdims=True)
        both = np.linalg.solve(anchor / widths, both / widths)
        both[..., :size] = both[..., :size] @ both[..., :size].mT
        state["moments"][live] += both / length
        if self.done != 2 * length - _FIRST_ROUND:
            return
        moments = state["moments"][live]
        root = anchor @ np.linalg.cholesky(moments[..., :size])
        shift = anchor @ moments[..., size:]
        now = np.linalg.norm(root, axis=2, keepdims=True)
        # The mean of a mean-field guide is only as precise as the posterior itself.
        scale = (
            now
            if self.full_rank
            else now.clip(np.linalg.norm(self.laplace[live], axis=2)[..., None])
        )
        change = np.maximum(np.abs(shift) / scale, np.abs(np.log(now / widths))).max((1, 2))
        # The largest of many noisy changes grows with their number.
        change /= math.sqrt(1 + math.log(size))
        state["converged"][live] = (change < self.tol) & (length > _FIRST_ROUND)
        state["root"][live], state["mean"][live] = root, mean + shift[..., 0]
        state["anchor"][live] = np.concatenate([root, state["mean"][live, :, None]], 2)
        state["moments"][live] = 0

    def history(self) -> Tensor:
        """The mean log-likelihood of each problem's particles, (problems, iterations)."""
        return torch.from_numpy(self.state["history"].T.copy())

    def deviation_shares(self, own: Tensor, align: Callable[[Tensor, int], Tensor]) -> np.ndarray:
        """The guides' `own` standard deviations (problems, size) over the posterior's; see
        `svi_tails`.

        `align` takes values (count, size) and the guide's number, and aligns their factors.
        """

        def posterior(k: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            z, density = (x[0] for x in self._evaluate(np.array([k]), points[None])[:2])
            values, valid = self.target.values(torch.from_numpy(z)), np.isfinite(density)
            if valid.any():
                values[valid] = align(values[valid], k)
            return values.numpy(), density

        # A mean-field guide does not know the correlations, so the mode's stand in.
        roots, out = self.state["root"] if self.full_rank else self.laplace, []
        for k, (mean, root) in enumerate(zip(self.state["mean"], roots, strict=True)):
            rng = np.random.default_rng([self.seed, 0, 2])
            out.append(
                svi_tails.deviation_shares(own[k].numpy(), partial(posterior, k), mean, root, rng)
            )
        return np.stack(out)

    def draws(self, count: int) -> dict[str, Tensor]:
        """Draws (1, count, problems, ...) within the constraints, with log p - log q for each."""
        found = [self._draws(np.array([k]), count) for k in range(len(self.problems))]
        names = ("coordinates", "density", "log_likelihood", "log_ratio")
        stacked = (torch.from_numpy(np.stack(x, 1)[None]) for x in zip(*found, strict=True))
        return dict(zip(names, stacked, strict=True))

    def _draws(self, own: np.ndarray, count: int) -> list[np.ndarray]:
        rng, size = np.random.default_rng([self.seed, 0, 1]), self.target.size
        kept: list[list[np.ndarray]] = []
        hits = 0
        while hits < count and len(kept) < _MOST_ATTEMPTS:
            noise = rng.standard_normal((count, size))
            z, density, _, log_likelihood, _ = (x[0] for x in self._at(own, noise))
            ratio, valid = density + np.vecdot(noise, noise) / 2, np.isfinite(density)
            kept.append([x[valid] for x in (z, density, log_likelihood, ratio)])
            hits += int(valid.sum())
        if not hits:
            kept, hits = [[x[0] for x in self._at(own, np.zeros((1, size)))]], 1
            kept = [[kept[0][0], kept[0][1], kept[0][3], np.full(1, np.nan)]]
        out = [np.concatenate(x)[np.arange(count) % hits] for x in zip(*kept, strict=True)]
        volume = np.linalg.slogdet(self.state["root"][own[0]])[1] + size * math.log(2 * math.pi) / 2
        out[-1] += volume + math.log(hits / (count * len(kept)))
        return out
