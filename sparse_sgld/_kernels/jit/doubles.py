"""Functions and random numbers in float64, for compiled loops. The first two vectorise."""

from sparse_sgld._rules.primitives import sqrt

from .library import bits_double, double_bits
from .structs import Struct, outlined

LOG_2, LOG_2_HIGH, LOG_2_LOW = 0.6931471805599453, 0.6931471803691238, 1.9082149292705877e-10
ROUNDER = 6755399441055744.0  # adding it leaves the nearest whole number in a float's low bits


def exp(value: float) -> float:
    """Right to 1e-15 between −700 and 700, and constant beyond."""
    x = max(min(value, 700.0), -700.0)
    rounded = x * (1 / LOG_2) + ROUNDER
    r = (x - (rounded - ROUNDER) * LOG_2_HIGH) - (rounded - ROUNDER) * LOG_2_LOW
    s = r * r
    even = 1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600))))
    odd = 1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800))))
    series = 1.0 + (r + s * (0.5 + r * odd + s * even))
    return series * bits_double((double_bits(rounded) + 1023) << 52)


def log(x: float) -> float:
    """Of a positive number, by the series of 2·atanh on a factor between √½ and √2."""
    word = double_bits(x) + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)
    exponent = bits_double((word >> 52) + 0x4338000000000000) - (ROUNDER + 1023)
    factor = bits_double((word & 0xFFFFFFFFFFFFF) + 0x3FE6A09E667F3BCD)
    z = (factor - 1.0) / (factor + 1.0)
    s = z * z
    tail = 2 / 11 + s * (2 / 13 + s * (2 / 15 + s * (2 / 17 + s * (2 / 19))))
    return exponent * LOG_2 + z * (
        2 + s * (2 / 3 + s * (2 / 5 + s * (2 / 7 + s * (2 / 9 + s * tail))))
    )


class Random(Struct):
    state: int


@outlined
def uniform(random: Random) -> float:
    """Draw from strictly between 0 and 1, by SplitMix64 (Steele, Lea and Flood 2014)."""
    random.state += -0x61C8864680B583EB
    x = random.state
    x = (x ^ ((x >> 30) & 0x3FFFFFFFF)) * -0x40A7B892E31B1A47
    x = (x ^ ((x >> 27) & 0x1FFFFFFFFF)) * -0x6B2FB644ECCEEE15
    x = x ^ ((x >> 31) & 0x1FFFFFFFF)
    return (((x >> 12) & 0xFFFFFFFFFFFFF) + 0.5) * (1 / 0x10000000000000)


def below(random: Random, limit: int) -> int:
    return min(int(uniform(random) * limit), limit - 1)


@outlined
def normal(random: Random) -> float:
    """Marsaglia's polar method."""
    x, square = 0.0, 1.0
    while square >= 1:
        x, y = 2 * uniform(random) - 1, 2 * uniform(random) - 1
        square = x * x + y * y
    return x * sqrt(-2 * log(square) / square)


@outlined
def gamma(random: Random, shape: float) -> float:
    """The method of Marsaglia and Tsang (2000), with a rate of 1."""
    d, cube, refused = shape + (2 / 3 if shape < 1 else -1 / 3), 0.0, True
    while refused:
        z = normal(random)
        root = 1 + z / sqrt(9 * d)
        cube = root * root * root
        refused = cube <= 0 or log(uniform(random)) >= z * z / 2 + d * (1 - cube + log(cube))
    return d * cube * (exp(log(uniform(random)) / shape) if shape < 1 else 1.0)
