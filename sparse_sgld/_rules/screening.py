"""The screening half of a step: a weight's score, and which scores are kept."""

from .primitives import Bool, Float, Int, f32, float_bits, i64, maximum, where

NEVER = -(2**31)  # the sort key of a weight that cannot be chosen
ZERO = 1  # only the sort keys of positive scores lie above this
ALWAYS = 0x7F000000  # that of a score of 2¹²⁷


def score(
    theta: Float,
    gradient: Float,
    coin: Float,
    r: Float,
    curvature: Float,
    num_data: Float,
    boost: Float,
) -> Float:
    """Return s = ½(ρ₀ − ρ₁)rθ² + θĜ + ½(θĜ)² + L, where Ĝ = −n·`gradient`.

    `curvature` is ½(ρ₀ − ρ₁), and `boost` is 1 or 0. With a standard logistic `coin` L and r = 1,
    s exceeds the prior's penalty for a weight with the paper's probability q̂.
    """
    gain = -num_data * theta * gradient
    return curvature * r * theta * theta + gain + f32(0.5) * boost * gain * gain + coin


def relevance(rms: Float, mean: Float, active: Bool) -> Float:
    """Return r: an active weight's `rms` gradient over the `mean` in its tensor, but at most 1.

    Without it, a large weight that does not affect the loss would keep its place in a budget.
    """
    return where(active & (rms < mean), rms / where(mean > 0, mean, f32(1.0)), f32(1.0))


def sort_key(value: Float, active: Bool) -> Int:
    """Return an int32 that is ordered as the scores are. Its last bit says `active`."""
    key = float_bits(value + f32(0.0))  # which turns −0 into 0
    key ^= (key >> 31) & 0x7FFFFFFF  # the bits of negative numbers are in reverse order
    return (key & -2) | active


def is_anchor(position: Int, row_length: Float) -> Bool:
    """Say whether this is the weight that its row never loses. A `row_length` of 0 has none.

    Anchors lie on a diagonal, so that rows with nothing else still differ.
    """
    length = maximum(i64(row_length), 1)
    return (i64(row_length) > 0) & (position % length == position // length % length)


def anchored(key: Int, position: Int, row_length: Float) -> Int:
    """Return the sort key, or for an anchor one that beats all others."""
    return where(is_anchor(position, row_length) & (key != NEVER), (key & 1) | ALWAYS, key)


def is_kept(key: Int, threshold: Int, place: Int, ties_kept: Int) -> Bool:
    """Keep the keys above `threshold`, and the first few at it. `place` counts those from 1."""
    return (key > threshold) | ((key == threshold) & (place <= ties_kept) & (key != NEVER))


def room(allowed: Int, final: Int, share: Int, idle: Int) -> Int:
    """Return how many sparse weights the tensors that have a gradient may hold.

    The budget has `allowed` sparse weights now, and `final` in the end. The `idle` ones, in
    tensors without a gradient, count. But if they fill the budget by themselves the others keep
    their `share`: emptying those would destroy the model and still miss the budget.
    """
    left = allowed - idle
    return where((idle >= final) & (left < share), share, left)
