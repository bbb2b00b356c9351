"""Random numbers by counter.

A weight's draws are a hash of the seed, the step, the tensor's number, the weight's row-major
position and the draw's purpose. So every device, layout and sharding draws the same, a checkpoint
needs no generator state, and the screened weights are known before the forward pass.
"""

from .primitives import Real, Whole, log, low_word, real, sqrt, where, wide

# Purposes. Each takes two numbers, one for each word of its key.
NOISE, SPIKE, COIN, SCREEN, PROBE, KEEP, REDRAW, UNIT = 0, 2, 4, 6, 8, 10, 12, 14

MAX_TENSOR_SIZE = 2**31
FRACTION = 30  # bits after the point in a stretch's length, so that every product fits 63 bits


def bits(counter: Whole, key: Whole, tweak: Whole) -> Whole:
    """Hash 32 bits under a key of two words. The first two factors are from Chris Wellons's
    hash-prospector; all are below 2³¹, so that a back end may multiply in signed 64 bits."""
    x = low_word(low_word(counter) ^ key)
    x = low_word((x ^ (x >> 16)) * 0x21F0AAAD)
    x = low_word((x ^ (x >> 15) ^ tweak) * 0x735A2D97)
    x = low_word((x ^ (x >> 15)) * 0x2C1B3C6D)
    return low_word(x ^ (x >> 16))


def stream(key: Whole, tweak: Whole, tensor: Whole, purpose: Whole) -> tuple[Whole, Whole]:
    """Return the key of one tensor's draws for one purpose, given the step's key."""
    key, tweak, counter = low_word(key), low_word(tweak), 16 * tensor + purpose
    return bits(counter, key, tweak), bits(counter + 1, key, tweak)


def uniform(word: Whole) -> Real:
    """Return one of 2²⁴ evenly spaced numbers strictly inside (−1, 1)."""
    return (real(word >> 8) - 8388607.5) * 1.1920928955078125e-07


def normal(word: Whole) -> Real:
    """Invert the normal distribution, by a polynomial with a relative error under 0.0003."""
    x = uniform(word)
    t = sqrt(1.0 - log((1.0 - x) * (1.0 + x)))
    tail = ((-0.00516658491 * t + 0.0821102642) * t - 0.505099534) * t + 1.4537945
    return x * (((tail * t - 1.71699766) * t + 1.37361497) * t + 0.570994372)


def logistic(word: Whole) -> Real:
    x = uniform(word)
    return log((1.0 + x) / (1.0 - x))


# To choose J weights, a tensor is cut into J equal stretches, and one weight is drawn from each.
# The cuts are shifted at random, so every weight has the chance J/size. Stretch 0 then starts
# before the tensor and stretch J ends after it. They are one stretch, wrapped around: they share a
# draw, and just one of them lands inside.


def shift_of(length: Whole, key: Whole, tweak: Whole) -> Whole:
    """Return how far the cuts are shifted: uniformly, by less than a stretch's `length`."""
    share = wide(bits(key | 0x7FFFFFFF, key, tweak) >> 2)
    return (length >> FRACTION) * share + (((length & 0x3FFFFFFF) * share) >> FRACTION)


def stretch_of(position: Whole, length: Whole, shift: Whole) -> Whole:
    return (((position + 1) << FRACTION) + shift - 1) // length


def chosen(
    stretch: Whole, count: Whole, length: Whole, shift: Whole, key: Whole, tweak: Whole
) -> Whole:
    """Return the position drawn from one of `count` stretches."""
    cut = stretch * length - shift
    width = low_word((cut + length) >> FRACTION) - low_word(cut >> FRACTION)
    counter = where(low_word(stretch) == low_word(count), 0, low_word(stretch))
    share = wide(bits(counter, key, tweak) >> 2)
    return (cut >> FRACTION) + ((wide(low_word(width)) * share) >> FRACTION)
