"""The simulated regressions of the paper's section 4."""

import math
from typing import NamedTuple

import numpy as np

from sparse_sgld._checks import check_integer, check_number


class Simulation(NamedTuple):
    """A design `X` [n, p], a response `y` [n] and the true coefficients `coef` [p]."""

    X: np.ndarray
    y: np.ndarray
    coef: np.ndarray


def simulate_linear(
    n: int = 500,
    p: int = 1000,
    *,
    correlation: float = 0.0,
    signals: int = 10,
    magnitude: tuple[float, float] = (6.0, 7.0),
    seed: int | None = None,
) -> Simulation:
    """Draw y = X·coef + standard normal noise.

    Columns i and j of X are standard normal with correlation `correlation`^|i − j|. `signals`
    coefficients, at random places, have a random sign and a size uniform in `magnitude`.

    Args:
        n: Rows.
        p: Columns.
        correlation: That of neighbouring columns.
        signals: How many coefficients are not 0.
        magnitude: The least and the greatest size of those.
        seed: Of the random numbers.

    Returns:
        The named tuple (`X`, `y`, `coef`).

    Examples:
        >>> datasets.simulate_linear(50, 20, signals=3, seed=0).X.shape
        (50, 20)
    """
    rng = np.random.default_rng(seed)
    X, coef = _design(rng, n, p, correlation, signals, magnitude)
    return Simulation(X, X @ coef + rng.standard_normal(n), coef)


def simulate_logistic(
    n: int = 500,
    p: int = 1000,
    *,
    correlation: float = 0.0,
    signals: int = 10,
    magnitude: tuple[float, float] = (6.0, 7.0),
    seed: int | None = None,
) -> Simulation:
    """Draw y in {0, 1} with log-odds X·coef, where X and coef are as in `simulate_linear`.

    Args:
        n: Rows.
        p: Columns.
        correlation: That of neighbouring columns.
        signals: How many coefficients are not 0.
        magnitude: The least and the greatest size of those.
        seed: Of the random numbers.

    Returns:
        The named tuple (`X`, `y`, `coef`).

    Examples:
        >>> datasets.simulate_logistic(50, 20, signals=3, seed=0).X.shape
        (50, 20)
    """
    rng = np.random.default_rng(seed)
    X, coef = _design(rng, n, p, correlation, signals, magnitude)
    return Simulation(X, (X @ coef > rng.logistic(size=n)).astype(float), coef)


def _design(
    rng: np.random.Generator,
    n: int,
    p: int,
    correlation: float,
    signals: int,
    magnitude: tuple[float, float],
) -> tuple[np.ndarray, np.ndarray]:
    n, p = check_integer("n", n, 1), check_integer("p", p, 1)
    check_number("correlation", correlation, "(-1, 1)")
    if check_integer("signals", signals, 0) > p:
        raise ValueError(f"signals must be at most p = {p}, got {signals}")
    coef = np.zeros(p)
    support = rng.choice(p, signals, replace=False)
    coef[support] = rng.choice([-1, 1], signals) * rng.uniform(*magnitude, signals)
    columns = rng.standard_normal((p, n))
    if correlation:
        for j in range(1, p):
            columns[j] = correlation * columns[j - 1] + math.sqrt(1 - correlation**2) * columns[j]
    return columns.T, coef
