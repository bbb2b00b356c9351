"""The Langevin half of a step: equation (SGLD) of the paper, with momentum and a preconditioner."""

import math

from torch import Tensor

MOMENT_DECAY = 0.999
# Far above Adam's 1e-8: the noise grows with the preconditioner, so a weight that has no gradient
# must not get an enormous one.
EPSILON = 1e-4


def add_prior(gradient: Tensor, theta: Tensor, slab_precision: float, num_data: int) -> None:
    """Make `gradient` g = grad + ρ₁θ/n: that of the negative log posterior, per data point."""
    gradient.add_(theta, alpha=slab_precision / num_data)


def update_moment(moment: Tensor, mass: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """Return the decayed sum of g², and the sum of its weights (Adam's bias correction).

    The correction is kept per weight, because weights are switched on at different steps.
    """
    return (
        moment.mul(MOMENT_DECAY).addcmul_(gradient, gradient, value=1 - MOMENT_DECAY),
        mass.mul(MOMENT_DECAY).add_(1 - MOMENT_DECAY),
    )


def root_mean_square(moment: Tensor, mass: Tensor) -> Tensor:
    return moment.div(mass).sqrt_()


def preconditioner(moment: Tensor, mass: Tensor, momentum: float) -> Tensor:
    """Return h = (1 − β) / (sqrt(mean of g²) + ε), under which `lr` means what it does to Adam."""
    return root_mean_square(moment, mass).add_(EPSILON).reciprocal_().mul_(1 - momentum)


def next_velocity(
    velocity: Tensor | None,
    gradient: Tensor,
    noise: Tensor | None,
    h: Tensor | None,
    *,
    lr: float,
    momentum: float,
    temperature: float,
    num_data: int,
) -> Tensor:
    """Return βv − lr·h·g + sqrt(2(1 − β)·lr·h·T/n)·z. None stands for v = 0, z = 0 or h = 1."""
    result = gradient.mul(-lr) if h is None else gradient.mul(h).mul_(-lr)
    if velocity is not None:
        result.add_(velocity, alpha=momentum)
    if noise is not None:
        deviation = math.sqrt(2 * (1 - momentum) * lr * temperature / num_data)
        result.add_(noise if h is None else h.sqrt().mul_(noise), alpha=deviation)
    return result
