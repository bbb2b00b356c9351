"""The learned slab: a tensor's active weights are N(0, 1/λ), and λ is Gamma(SHAPE, RATE)."""

from .primitives import Float

SHAPE = RATE = 0.1
DRAW_EVERY = 10  # steps; a draw reads every weight, and weights move little in ten
# A score tells active weights from proposed ones only if the spike is the narrower by far.
SPIKE_OVER_SLAB = 10


def conditional(active: Float, sum_of_squares: Float) -> tuple[Float, Float]:
    """Return the shape and the rate of λ's Gamma distribution, given the active weights."""
    return SHAPE + active / 2, RATE + sum_of_squares / 2
