"""The Langevin half of a step: equation (SGLD) of the paper, with momentum and a preconditioner."""

from .primitives import Float, Int, expm1, f32, maximum, minimum, multiply_add, sqrt

MOMENT_DECAY = 0.999
LOG_MOMENT_DECAY = -0.0010005003335835344
# Far above Adam's 1e-8: the noise grows with the preconditioner, so a weight that has no gradient
# must not get an enormous one.
EPSILON = 1e-4

# A weight's age is 0 while it is inactive, and else 1 more than the gradients in its moment. It
# stops at OLDEST, where the moment's bias correction is within 0.04% of 1.
OLDEST = 8001


def with_prior(gradient: Float, theta: Float, shrinkage: Float) -> Float:
    """Return g = grad + ρ₁θ/n: the gradient of the negative log posterior, per data point."""
    return gradient + shrinkage * theta


def next_moment(moment: Float, slope: Float) -> Float:
    """Return the decayed sum of g², Adam's second moment."""
    return multiply_add(f32(0.001) * slope, slope, f32(MOMENT_DECAY) * moment)


def next_age(age: Int) -> Int:
    return minimum(age + minimum(age, 1), OLDEST)


def moment_mass(age: Int) -> Float:
    """Return Adam's bias correction, 1 − MOMENT_DECAY^(age − 1).

    The age is kept per weight, because weights are switched on at different steps.
    """
    return -expm1(f32(maximum(age - 1, 1)) * f32(LOG_MOMENT_DECAY))


def root_mean_square(moment: Float, mass: Float) -> Float:
    return sqrt(moment / mass)


def preconditioner(rms: Float, momentum: Float) -> Float:
    """Return h = (1 − β) / (rms + ε), under which `lr` means what it does to Adam."""
    return (f32(1.0) - momentum) / (rms + f32(EPSILON))


def next_velocity(
    velocity: Float, slope: Float, z: Float, h: Float, lr: Float, momentum: Float, variance: Float
) -> Float:
    """Return βv − lr·h·g + sqrt(variance·h)·z, where `variance` is 2(1 − β)·lr·T/n."""
    new = multiply_add(h * slope, -lr, momentum * velocity)
    new += sqrt(variance * h) * z
    return new
