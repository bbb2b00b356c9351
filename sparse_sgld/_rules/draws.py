"""Counter-based random numbers.

A weight's draws are a hash of the seed, the step, the tensor's number, the weight's row-major
position and the draw's purpose. So every device, layout and sharding draws the same, a checkpoint
needs no generator state, and the screened weights are known before the forward pass.
"""

import hashlib

from .primitives import Float, Int, f32, i64, log, multiply_add, shift_right, sqrt, word

# Purposes. Each takes two numbers, one for each word of its key.
NOISE, SPIKE, COIN, SCREEN, PROBE, KEEP, REDRAW, UNIT = 0, 2, 4, 6, 8, 10, 12, 14

MAX_TENSOR_SIZE = 2**31
FRACTION = 30  # bits after the point in a stratum's width, so that every product fits 63 bits


def key_of_step(seed: int, step: int) -> tuple[int, int]:
    """Return the two words from which all of a step's draws are made. Only the host runs this."""
    digest = hashlib.blake2b(f"{seed},{step}".encode(), digest_size=8).digest()
    return int.from_bytes(digest[:4], "little"), int.from_bytes(digest[4:], "little")


def bits(counter: Int, key: Int, tweak: Int) -> Int:
    """Hash a counter to a word. The first two factors are from Chris Wellons's hash-prospector."""
    x = _mixed(word(word(counter) ^ key), 16, 0x21F0AAAD)
    x ^= shift_right(x, 15)
    x ^= tweak
    x *= 0x735A2D97
    x = _mixed(word(x), 15, 0x2C1B3C6D)
    x ^= shift_right(x, 16)
    return word(x)


def _mixed(x: Int, shift: int, factor: int) -> Int:
    x ^= shift_right(x, shift)
    x *= factor
    return word(x)


def stream(key: Int, tweak: Int, tensor: Int, purpose: Int) -> tuple[Int, Int]:
    """Return the key of one tensor's draws for one purpose, given the step's key."""
    counter = 16 * tensor + purpose
    return bits(counter, word(key), word(tweak)), bits(counter + 1, word(key), word(tweak))


def uniform(random: Int) -> Float:
    """Turn a random word into one of 2²⁴ evenly spaced numbers strictly inside (−1, 1)."""
    return multiply_add(f32(shift_right(random, 8)), f32(2.0**-23), f32(2.0**-24 - 1))


def normal(random: Int) -> Float:
    """Invert the normal distribution, by a polynomial with a relative error under 0.0003."""
    x = uniform(random)
    return normal_quantile(x, normal_depth(x))


def normal_depth(x: Float) -> Float:
    """The first half of `normal`: how deep in a tail a uniform number lies."""
    tail = f32(1.0) - x
    tail *= f32(1.0) + x
    return sqrt(multiply_add(log(tail), f32(-1.0), f32(1.0)))


def normal_quantile(x: Float, t: Float) -> Float:
    """The second half of `normal`, given the depth t."""
    series = f32(-0.00516658491) * t
    series += f32(0.0821102642)
    series = multiply_add(series, t, f32(-0.505099534))
    series = multiply_add(series, t, f32(1.4537945))
    series = multiply_add(series, t, f32(-1.71699766))
    series = multiply_add(series, t, f32(1.37361497))
    series = multiply_add(series, t, f32(0.570994372))
    series *= x
    return series


def logistic(random: Int) -> Float:
    x = uniform(random)
    return log((f32(1.0) + x) / (f32(1.0) - x))


# J weights are chosen by stratified sampling: a tensor is cut into J equal strata, and one weight
# is drawn from each. The cuts are shifted at random, so every weight has the chance J/size. Stratum
# 0 then starts before the tensor and stratum J ends after it. They are one stratum, wrapped around:
# they share a draw, and just one of them lands inside. Widths and shifts are in fixed point.


def shift_of(width: Int, key: Int, tweak: Int) -> Int:
    """Return how far the cuts are shifted: uniformly, by less than a stratum's `width`."""
    share = i64(shift_right(bits(key | 0x7FFFFFFF, key, tweak), 2))
    return (width >> FRACTION) * share + (((width & 0x3FFFFFFF) * share) >> FRACTION)


def stratum_of(position: Int, width: Int, shift: Int) -> Int:
    return (((position + 1) << FRACTION) + shift - 1) // width


def chosen(stratum: Int, count: Int, width: Int, shift: Int, key: Int, tweak: Int) -> Int:
    """Return the position drawn from one of `count` strata."""
    cut = stratum * width - shift
    first = cut >> FRACTION
    size = (((cut + width) >> FRACTION) - first) & 0xFFFFFFFF
    counter = word(stratum) * (word(stratum) != word(count))
    return first + ((size * i64(shift_right(bits(counter, key, tweak), 2))) >> FRACTION)
