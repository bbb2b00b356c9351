"""The Langevin half of a step: equation (SGLD) of the paper, with momentum and a preconditioner."""

from .primitives import Real, Whole, real, sqrt, where

MOMENT_DECAY = 0.999
# Far above Adam's 1e-8: the noise grows with the preconditioner, so a weight that has no gradient
# must not get an enormous one.
EPSILON = 1e-4

# A weight's age is 0 while it is inactive, and else 1 more than the gradients in its moment. It
# stops at OLDEST, where the moment's mass is within 0.04% of 1.
OLDEST = 8001


def with_prior(gradient: Real, theta: Real, shrinkage: Real) -> Real:
    """Return g = grad + ρ₁θ/n: the gradient of the negative log posterior, per data point."""
    return gradient + shrinkage * theta


def next_moment(moment: Real, slope: Real) -> Real:
    """Return the decayed sum of g²."""
    return MOMENT_DECAY * moment + 0.001 * slope * slope


def next_age(age: Whole) -> Whole:
    return where((age > 0) & (age < OLDEST), age + 1, age)


def root_mean_square(moment: Real, age: Whole) -> Real:
    """Return sqrt(moment / mass), with Adam's correction: mass = 1 − MOMENT_DECAY^(age − 1).

    The age is kept per weight, because weights are switched on at different steps.
    """
    # 1 − exp(−32x) by a series and five doublings, which loses no digits near 0.
    x = real(where(age > 1, age - 1, 1)) * 3.1265635424e-05
    mass = x * (1.0 - x * (0.5 - x * (0.16666667 - x * 0.041666668)))
    mass = mass * (2.0 - mass)
    mass = mass * (2.0 - mass)
    mass = mass * (2.0 - mass)
    mass = mass * (2.0 - mass)
    return sqrt(moment / (mass * (2.0 - mass)))


def preconditioner(rms: Real, momentum: Real) -> Real:
    """Return h = (1 − β) / (rms + ε), under which `lr` means what it does to Adam."""
    return (1.0 - momentum) / (rms + EPSILON)


def next_velocity(
    velocity: Real, slope: Real, noise: Real, h: Real, lr: Real, momentum: Real, heat: Real
) -> Real:
    """Return βv − lr·h·g + sqrt(heat·h)·z, where `heat` is 2(1 − β)·lr·T/n."""
    return momentum * velocity - lr * h * slope + sqrt(heat * h) * noise
