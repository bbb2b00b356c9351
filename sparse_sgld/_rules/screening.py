"""The screening half of a step: a weight's score, and which scores are kept."""

from .primitives import Flag, Real, Whole, float_bits, where

NEVER = -(2**31)  # the key of a weight that is not in the running
EVEN = 1  # only the keys of positive scores lie above this


def score(
    theta: Real, gradient: Real, coin: Real, r: Real, curvature: Real, num_data: Real, boost: Real
) -> Real:
    """Return s = ½(ρ₀ − ρ₁)rθ² + θĜ + ½(θĜ)² + L, where Ĝ = −n·`gradient`.

    `curvature` is ½(ρ₀ − ρ₁), and `boost` is 1 or 0. With a standard logistic `coin` L and r = 1,
    s exceeds the prior's price of a weight with the paper's probability q̂.
    """
    gain = -num_data * theta * gradient
    return curvature * r * theta * theta + gain + 0.5 * boost * gain * gain + coin


def relevance(rms: Real, mean: Real, active: Flag) -> Real:
    """Return r: an active weight's `rms` gradient over the `mean` in its tensor, but at most 1.

    Without it, a large weight that the loss does not feel would keep its place in a budget.
    """
    return where(active & (rms < mean), rms / where(mean > 0.0, mean, 1.0), 1.0)


def key_of(value: Real, active: Flag) -> Whole:
    """Return an int32 that is ordered as the scores are. Its last bit says `active`."""
    word = float_bits(value)
    word = (where(value < 0.0, word ^ 0x7FFFFFFF, word) >> 1) << 1
    return where(active, word | 1, word)


def is_kept(key: Whole, cut: Whole, place: Whole, wanted: Whole) -> Flag:
    """Keep the keys above `cut`, and the first `wanted` at it. `place` counts those from 1."""
    return (key > cut) | ((key == cut) & (place <= wanted) & (key != NEVER))


def room(allowed: Whole, final: Whole, share: Whole, resting: Whole) -> Whole:
    """Return how many sparse weights the tensors that have a gradient may hold.

    The budget has `allowed` sparse weights now, and `final` in the end. The `resting` ones, in
    tensors without a gradient, count. But if they fill the budget by themselves the others keep
    their `share`: emptying those would destroy the model and still miss the budget.
    """
    left = allowed - resting
    return where((resting >= final) & (left < share), share, left)
