"""The torch engines' covariances for a model with more noise-free cells than sources of noise.

Such a model is stochastically singular: some cells are predicted exactly, row after row. Which
ones depends on the rank of each covariance, and rounding in a null direction can grow from step to
step until it passes for variance. So the steps are taken in turn, whatever the engine, and each
filtered covariance is cut back to its numerical rank.
"""

import torch
from torch import Tensor

from pyrossm.kalman.devices import has_values
from pyrossm.kalman.linalg import (
    diagonal,
    eliminate,
    identity,
    rounding,
    sandwich,
    symmetric,
    with_gradient_of,
)
from pyrossm.kalman.torch.update import condition
from pyrossm.kalman.types import System

_LAG = 0.4137  # any number will do whose reciprocal is no eigenvalue of A
_MARGIN = 100.0  # by which rounding may exceed that of one operation


def lacks_noise(system: System, first: Tensor) -> bool:
    """Whether any member is stochastically singular, and so needs `predicted_covariances`. `first`
    (b, 1, n, n) is the covariance before the first row.

    It is if y has a singular spectrum: the rank of R + H Q H', with the transfer function H = C (I
    - z A)^-1, is the same at almost every z. It is too if R and `first` are singular, since a
    moving average that is not invertible then stays on an unstable solution. The answer is read on
    the host.
    """
    A, Q, C, R, first = (x.detach() for x in (system.A, system.Q, system.C, system.R, first))
    if not all(map(has_values, (A, Q, C, R, first))):
        return False
    if R.ndim == 3:
        exact = (R == 0).any(1).any(0)
        C, R = C[:, :, exact], torch.diag_embed(R[:, :, exact])
    if not R.shape[-1] or not (some := _singular(R, diagonal(R))).any():
        return False
    H = C @ torch.linalg.inv_ex(identity(A) - _LAG * A).inverse
    sizes = diagonal(R + sandwich(H.abs(), Q.abs()))
    lacking = _singular(R + sandwich(H, Q), sizes) | _singular(first, diagonal(first))
    return bool((some & lacking).any())


def _singular(S: Tensor, sizes: Tensor) -> Tensor:
    """Which finite covariances are singular to the rounding of terms of these sizes."""
    factor, failed = torch.linalg.cholesky_ex(S)
    small = (diagonal(factor).square() <= _MARGIN * rounding(S) * sizes).any(-1)
    return ((failed > 0) | small) & sizes.isfinite().all(-1)


def predicted_covariances(
    first: Tensor, A: Tensor, Q: Tensor, C: Tensor, R: Tensor, scale: Tensor
) -> Tensor:
    """The covariance (b, T, n, n) before each row. Row t of A and Q leads out of row t."""
    found, T = [first], C.shape[1]
    steps = (x.expand(-1, T, -1, -1).split(1, 1)[:-1] for x in (A, Q, C, R))
    for onward, noise, loadings, errors in zip(*steps, strict=True):
        update = condition(found[-1], loadings, errors, scale)
        filtered = sandwich(update.keep, found[-1]) + update.noise
        sd = diagonal(found[-1]).abs().sqrt()[..., None]
        own = errors if errors.shape[-1] == 1 else diagonal(errors)[..., None]
        terms = sd + update.keep.abs() @ sd + update.gain().mT.abs() @ own.abs().sqrt()
        sizes = terms.square()[..., 0]
        lower, _, pivots, _, _ = eliminate(filtered.detach(), _MARGIN * sizes)
        filtered = with_gradient_of((lower * pivots[..., None, :]) @ lower.mT, filtered)
        found.append(symmetric(sandwich(onward, filtered) + noise))
    return torch.cat(torch.broadcast_tensors(*found), 1)
