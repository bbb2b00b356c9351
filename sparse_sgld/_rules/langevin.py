"""The Langevin half of a step: equation (SGLD) of the paper, with momentum and a preconditioner."""

from .primitives import Float, Int, expm1, f32, lesser, maximum, minimum, multiply_add, sqrt

MOMENT_DECAY = 0.999  # the usual β₂, and the largest

# A weight's age is 0 while it is inactive, and else 1 more than the gradients in its moment. It
# stops at OLDEST, where the moment's bias correction is within 0.04% of 1.
OLDEST = 8001


def with_prior(gradient: Float, theta: Float, shrinkage: Float) -> Float:
    """Return g = grad + ρ₁θ/n: the gradient of the negative log posterior, per data point."""
    return gradient + shrinkage * theta


def next_moment(moment: Float, slope: Float, rate: Float) -> Float:
    """Return the decayed sum of g², Adam's second moment. `rate` is 1 − β₂."""
    return multiply_add(rate * slope, slope, (f32(1.0) - rate) * moment)


def next_age(age: Int) -> Int:
    return minimum(age + minimum(age, 1), OLDEST)


def moment_mass(age: Int, log_decay: Float) -> Float:
    """Return Adam's bias correction, 1 − β₂^(age − 1). `log_decay` is log β₂.

    The age is kept per weight, because weights are switched on at different steps.
    """
    return -expm1(-lesser(f32(maximum(age - 1, 1)) * -log_decay, f32(9.0)))


def root_mean_square(moment: Float, mass: Float) -> Float:
    return sqrt(moment / mass)


def preconditioner(rms: Float, momentum: Float, epsilon: Float) -> Float:
    """Return h = (1 − β) / (rms + ε), under which `lr` means what it does to Adam."""
    return (f32(1.0) - momentum) / (rms + epsilon)


def noise(z: Float, h: Float, variance: Float, limit: Float) -> Float:
    """Return sqrt(variance·h)·z, where `variance` is 2(1 − β)·lr·T/n, but at most `limit`."""
    return sqrt(lesser(variance * h, limit)) * z


def next_velocity(
    velocity: Float, slope: Float, noise: Float, h: Float, lr: Float, momentum: Float
) -> Float:
    """Return βv − lr·h·g + noise."""
    new = multiply_add(h * slope, -lr, momentum * velocity)
    new += noise
    return new


def next_weight(theta: Float, old: Float, new: Float, lookahead: Float, decay: Float) -> Float:
    """Return θ after the velocity has gone from `old` to `new`.

    `lookahead` is β for Nesterov's momentum, and `decay` is lr times a decoupled weight decay.
    """
    moved = multiply_add(new - old, lookahead, new)
    moved += (f32(1.0) - decay) * theta
    return moved
