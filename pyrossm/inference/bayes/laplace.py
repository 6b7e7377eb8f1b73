"""The Laplace approximation (Tierney and Kadane 1986): the curvature of a target around its mode,
from differences of the exact gradient.

Each round probes along the axes that the last one found, so that neither units nor strong
correlations cost any accuracy.
"""

import torch
from torch import Tensor

from pyrossm.inference.bayes.target import Evaluation, Target
from pyrossm.kalman.devices import on_host

_REACH = 1e-2  # of a probe, in standard deviations
_ROUNDS = 14
_GROWTH = 30.0
_WIDEST = 1e3  # in widths of the prior, for a direction without curvature


def _probe(target: Target, z: Tensor, steps: Tensor, problems: Tensor) -> Evaluation:
    """The target at z plus and minus each column of `steps`: fields are (2, problems, columns)."""
    points = z[:, None] + torch.stack([steps.mT, -steps.mT])
    shape = points.shape[:-1]
    found = target.evaluate(points.flatten(0, 2), problems[:, None].expand(shape).flatten())
    return Evaluation._make(x.unflatten(0, shape) for x in found)


def _curvature(
    target: Target, z: Tensor, gradient: Tensor, root: Tensor, problems: Tensor
) -> Tensor:
    """Minus the Hessian along the columns of `root`. Next to a constraint, differences are
    one-sided."""
    found = _probe(target, z, _REACH * root, problems)
    valid = found.density.isfinite()
    ahead, behind = torch.where(valid[..., None], found.gradient, gradient[:, None])
    sides = valid.sum(0)[..., None]
    fall = (behind - ahead) @ root / (_REACH * sides.clamp(min=1))
    blocked = torch.diag_embed((sides[..., 0] == 0).to(z))
    widths = root / (_WIDEST * target.prior_width(problems)[..., None])
    return ((fall + fall.mT) / 2).nan_to_num(0, 0, 0) + _GROWTH**2 * blocked + widths.mT @ widths


@torch.no_grad()
def laplace(target: Target, z: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
    """From points (problems, size) near the modes: the modes, and the roots of the covariances."""
    root, here = torch.diag_embed(target.prior_width(problems) / 100), target.evaluate(z, problems)
    for done in range(_ROUNDS):
        curvature = _curvature(target, z, here.gradient, root, problems)
        # Balancing first keeps the eigenvalues accurate while the axes are still far off.
        size = curvature.diagonal(dim1=1, dim2=2).abs().clamp(min=_GROWTH**-2).rsqrt()
        if done < 2:
            root = root * size[:, None]
            continue
        eigenvalues, axes = on_host(torch.linalg.eigh, curvature * size[:, None] * size[..., None])
        root = (
            (root * size[:, None])
            @ axes
            * eigenvalues.abs().clamp(min=_GROWTH**-2).rsqrt()[:, None]
        )
        step = here.gradient[:, None] @ root
        length = step.norm(dim=2, keepdim=True)
        moved = z + ((step / length.clamp(min=1)) @ root.mT)[:, 0]
        trial = target.evaluate(moved, problems)
        better = (trial.density > here.density)[:, None]
        z = torch.where(better, moved, z)
        here = here._replace(
            density=here.density.maximum(trial.density),
            gradient=torch.where(better, trial.gradient, here.gradient),
        )
        settled = (curvature - torch.eye(target.size)).abs().amax() < 0.1
        if settled and not (better[:, 0] & (length[:, 0, 0] > 1e-3)).any():
            break
    return z, root


@torch.no_grad()
def tempered(target: Target, z: Tensor, root: Tensor, problems: Tensor) -> Tensor:
    """`root` with the axes shortened along which the density falls faster than its curvature
    says, as on a curved ridge."""
    # The axes of the correlation matrix, and a triangular result, depend on no unit or rounding.
    widths = root.norm(dim=2, keepdim=True)
    axes, lengths, _ = on_host(torch.linalg.svd, root / widths)
    root = widths * axes * lengths[:, None]
    at_mode = target.evaluate(z, problems).density[:, None]
    for _ in range(40):
        fall = at_mode - _probe(target, z, root, problems).density
        steep = (fall.amin(0) > 1.5) | (fall.nan_to_num(0, 0, 0).amax(0) > 6)
        if not steep.any():
            break
        root = (
            root * torch.where(steep, (0.5 / fall.amin(0).abs()).sqrt().clamp(0.2, 0.6), 1)[:, None]
        )
    upper = on_host(torch.linalg.qr, (root / widths).mT).R
    return widths * upper.mT * upper.diagonal(dim1=1, dim2=2).sign()[:, None]
