"""NUTS for a batch of problems: dispersed starts, a warm-up that pools the chains, and draws.

Positions are whitened, z = centre + root x. The chains of a problem share `root` and the step size,
and learn them together, which is why a short warm-up is enough.

The transitions are in `nuts_trajectory`. The step size follows Robbins and Monro (1951).
"""

import numpy as np
import torch
from torch import Tensor

from pyrossm.inference.bayes.nuts_trajectory import columns, make_point, transitions
from pyrossm.inference.bayes.target import Target

_DISPERSION = 1.5
_WINDOWS = (0.07, 0.15, 0.35, 0.75)  # the metric is learnt between these shares of the warm-up
_ACCEPTANCE, _MOST_ACCEPTANCE = 0.85, 0.98
_BLOCK = 50  # draws between two chances to save a checkpoint
_RECORDED = ("log_likelihood", "density", "diverging", "n_steps", "acceptance_rate", "energy")


class Chains:
    """The chains of some problems, from `start`: their modes and the roots of their covariances.

    Chain c of problem p is row p * chains + c. All that changes is in `state`.
    """

    def __init__(
        self,
        target: Target,
        problems: Tensor,
        start: tuple[Tensor, Tensor],
        chains: int,
        warmup: int,
        seed: int,
    ) -> None:
        self.target, self.chains, self.warmup, self.seed = target, chains, warmup, seed
        self.problems, self.at = problems.numpy(), columns(target.size)
        self.centre, self.rows = start[0].numpy(), np.arange(len(problems) * chains)
        self.edges = [round(share * warmup) for share in _WINDOWS] if warmup >= 20 else []
        self.state = {
            "done": np.zeros((), int),
            "root": start[1].numpy().copy(),
            "step": np.full(len(problems), 0.8 * target.size**-0.25),
            "goal": np.full(len(problems), _ACCEPTANCE),
            "z": np.empty((0, len(self.rows), target.size)),
            "record": np.empty((0, len(self.rows), len(_RECORDED))),
            "window": np.zeros((warmup, len(self.rows), 2 * target.size)),
        }
        self.state["point"] = self._disperse()

    @property
    def done(self) -> int:
        return int(self.state["done"])

    def _natural(self, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates z of some chains' positions, and their roots."""
        own = rows // self.chains if len(self.problems) > 1 else slice(None)
        root = self.state["root"][own]
        return self.centre[own] + (root @ x[..., None])[..., 0], root

    def _density(self, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        z, root = self._natural(x, rows)
        problem = torch.from_numpy(self.problems[rows // self.chains])
        density, gradient, *rest = (
            x.numpy() for x in self.target.evaluate(torch.from_numpy(z), problem)
        )
        return density, (gradient[:, None] @ root)[:, 0], *rest

    def _point(self, x: np.ndarray) -> np.ndarray:
        return make_point(x, x, self._density(x, self.rows))

    def _disperse(self) -> np.ndarray:
        """Wider than the curvature says, but pulled back from where there is next to no mass."""
        shape = len(self.rows), self.target.size
        x = _DISPERSION * np.random.default_rng([self.seed, 0, 1]).standard_normal(shape)
        floor = self._point(0 * x)[:, self.at.density] - 15 - 2 * _DISPERSION**2 * shape[1]
        for _ in range(30):
            point = self._point(x)
            if not (lost := ~(point[:, self.at.density] > floor)).any():
                return point
            x[lost] *= -0.7
        return self._point(x * ~lost[:, None])

    def log_likelihoods(self, _: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Those that `state` records at the chains' points, and those that the target gives."""
        point, column = self.state["point"], self.at.log_likelihood
        return point[:, column], self._point(point[:, self.at.position])[:, column]

    def reserve(self, draws: int) -> None:
        """Make room for this many draws in all."""
        for key, length in (("z", draws), ("record", self.warmup + draws)):
            old = self.state[key]
            more = np.zeros((max(length - len(old), 0), *old.shape[1:]))
            self.state[key] = np.concatenate([old, more])

    def advance(self) -> None:
        """Some iterations. Their random numbers depend on the first one's number alone, so a run
        can resume."""
        state, at, done = self.state, self.at, self.done
        since = done - max((edge for edge in self.edges[1:] if edge <= done), default=0)
        stop = min(edge for edge in (*self.edges, self.warmup, len(state["record"])) if edge > done)
        # The chains meet to adapt, less often as the step size settles.
        stop = min(stop, done + (1 + since // 6 if done < self.warmup else _BLOCK))
        step, rng = state["step"].repeat(self.chains), np.random.default_rng([self.seed, done])
        points, acceptance, diverging, steps, energy = transitions(
            self._density, state["point"], step, stop - done, rng
        )
        log_densities = points[..., at.log_likelihood], points[..., at.density]
        state["record"][done:stop] = np.stack(
            [*log_densities, diverging, steps, acceptance, energy], 2
        )
        state["point"], state["done"] = points[-1], np.array(stop)
        if done < self.warmup:
            state["window"][done:stop] = points[..., : at.gradient.stop]
            self._adapt(since, acceptance.reshape(stop - done, -1, self.chains).mean(2))
        else:
            z = self._natural(points[..., at.position], self.rows)[0]
            state["z"][done - self.warmup : stop - self.warmup] = z

    def _adapt(self, since: int, acceptance: np.ndarray) -> None:
        """Robbins and Monro's rule for the step size, begun again with each new metric."""
        state, done = self.state, self.done
        miss = np.maximum((acceptance - state["goal"]) / (1 - state["goal"]), -5)
        gains = 0.6 / (since + 2 + np.arange(len(miss))) ** 0.75
        state["step"] = state["step"] * np.exp(gains @ miss)
        if done in self.edges[1:]:
            begin = self.edges[self.edges.index(done) - 1]
            self._learn_metric(state["window"][begin:done])
            diverging = state["record"][begin:done, :, _RECORDED.index("diverging")]
            # A window is too short to tell a tolerable rate of divergences from one that is not.
            rough = diverging.any(0).reshape(-1, self.chains).any(1)
            careful = np.minimum(1 - (1 - state["goal"]) / 2, _MOST_ACCEPTANCE)
            state["goal"] = np.where(rough, careful, state["goal"])
        if done == self.warmup:
            state["window"] = state["window"][:0]

    def _learn_metric(self, window: np.ndarray) -> None:
        """The geometric mean of the draws' covariance and the inverse of their gradients'.

        It minimises the Fisher divergence from a standard normal, and is exact for a Gaussian
        from as few draws as there are dimensions. Both are shrunk towards the metric in use.
        """
        size, state = self.target.size, self.state
        rows = window.reshape(len(window), -1, self.chains, 2, size).transpose(3, 1, 0, 2, 4)
        rows = rows.reshape(2, len(self.problems), -1, size)
        rows = rows - rows.mean(2, keepdims=True)
        draws, gradients = (rows.mT @ rows + 3 * np.eye(size)) / (rows.shape[2] + 3)
        half = _power(gradients, 0.5)
        change = _power(gradients, -0.5) @ _power(half @ draws @ half, 0.25)
        x = state["point"][:, self.at.position].reshape(-1, self.chains, size)
        state["root"] = state["root"] @ change
        state["point"] = self._point(np.linalg.solve(change, x.mT).mT.reshape(-1, size))

    def history(self) -> Tensor:
        """The mean log-likelihood of each problem's chains, (problems, iterations)."""
        log_likelihoods = self.state["record"][: self.done, :, 0]
        return torch.from_numpy(
            log_likelihoods.reshape(self.done, -1, self.chains).mean(2).T.copy()
        )

    def leapfrogs(self) -> Tensor:
        """The steps that each problem's chains have taken together."""
        steps = self.state["record"][..., _RECORDED.index("n_steps")].sum(0)
        return torch.from_numpy(steps.reshape(-1, self.chains).sum(1)).long()

    def draws(self) -> dict[str, Tensor]:
        """The coordinates and what was recorded with them, each (chains, draws, problems, ...)."""

        def arranged(x: np.ndarray) -> Tensor:
            x = x.reshape(len(x), -1, self.chains, *x.shape[2:])
            return torch.from_numpy(np.moveaxis(x, 2, 0).copy())

        record = arranged(self.state["record"][self.warmup : self.done])
        out = {name: record[..., k].contiguous() for k, name in enumerate(_RECORDED)}
        out |= {"diverging": out["diverging"].bool(), "n_steps": out["n_steps"].long()}
        return out | {"coordinates": arranged(self.state["z"][: self.done - self.warmup])}


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    eigenvalues, axes = np.linalg.eigh(matrix)
    eigenvalues = np.maximum(eigenvalues, 1e-14 * eigenvalues[..., -1:])
    return axes * eigenvalues[..., None, :] ** exponent @ axes.mT
