"""Functions and random numbers in float64. Unlike the C library's, `exp` and `log` vectorise."""

import math
from typing import Any

import numpy as np

from sparse_sgld._numba import jitable, jitable_with

LOG_2, LOG_2_HIGH, LOG_2_LOW = 0.6931471805599453, 0.6931471803691238, 1.9082149292705877e-10
ROUNDER = 6755399441055744.0  # adding it leaves the nearest whole number in a float's low bits
ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of √½


@jitable_with(forceinline=True, fastmath=("contract",))
def exp(value: float) -> float:
    """Right to 1e-15 between −700 and 700, and constant beyond."""
    x = value if value < 700 else 700.0 if value >= 700 else -700.0  # the last is for NaN
    x = x if x > -700 else -700.0
    rounded = x * (1 / LOG_2) + ROUNDER
    r = (x - (rounded - ROUNDER) * LOG_2_HIGH) - (rounded - ROUNDER) * LOG_2_LOW
    s = r * r
    even = 1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600))))
    odd = 1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800))))
    power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return (1.0 + (r + s * (0.5 + r * odd + s * even))) * power


@jitable_with(forceinline=True, fastmath=("contract",))
def log(x: float) -> float:
    """Of a positive number, by the series of 2·atanh on a factor between √½ and √2."""
    bits = np.float64(x).view(np.int64) + (0x3FF0000000000000 - ROOT_HALF)
    exponent = np.int64((bits >> 52) + 0x4338000000000000).view(np.float64) - (ROUNDER + 1023)
    factor = np.int64((bits & 0xFFFFFFFFFFFFF) + ROOT_HALF).view(np.float64)
    z = (factor - 1.0) / (factor + 1.0)
    s = z * z
    tail = 2 / 11 + s * (2 / 13 + s * (2 / 15 + s * (2 / 17 + s * (2 / 19))))
    series = 2 + s * (2 / 3 + s * (2 / 5 + s * (2 / 7 + s * (2 / 9 + s * tail))))
    return exponent * LOG_2 + z * series


@jitable
def uniform(work: Any) -> float:
    """Draw from strictly between 0 and 1, by SplitMix64 (Steele, Lea and Flood 2014)."""
    x = work.random = work.random + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((x ^ (x >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@jitable
def below(work: Any, limit: int) -> int:
    return min(int(uniform(work) * limit), limit - 1)


@jitable
def normal(work: Any) -> float:
    """Marsaglia's polar method."""
    x, square = 0.0, 1.0
    while square >= 1:
        x, y = 2 * uniform(work) - 1, 2 * uniform(work) - 1
        square = x * x + y * y
    return x * math.sqrt(-2 * log(square) / square)


@jitable
def gamma(work: Any, shape: float) -> float:
    """The method of Marsaglia and Tsang (2000), with a rate of 1."""
    d, cube, refused = shape + (2 / 3 if shape < 1 else -1 / 3), 0.0, True
    while refused:
        z = normal(work)
        root = 1 + z / math.sqrt(9 * d)
        cube = root * root * root
        refused = cube <= 0 or log(uniform(work)) >= z * z / 2 + d * (1 - cube + log(cube))
    return d * cube * (exp(log(uniform(work)) / shape) if shape < 1 else 1.0)
