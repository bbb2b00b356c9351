"""Tables of which it is known what columns matter. Gaussian noise has a deviation of 1."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from sklearn.datasets import make_friedman1

TEST_ROWS, SHUFFLED = 1000, 100
TABLES = "concrete", "energy", "yacht", "wine"


class Problem(NamedTuple):
    """The first `true` columns are the ones that matter. A boolean response is a class."""

    X: ndarray
    y: ndarray
    X_test: ndarray
    y_test: ndarray
    true: int


def _split(X: ndarray, y: ndarray, true: int) -> Problem:
    return Problem(X[:-TEST_ROWS], y[:-TEST_ROWS], X[-TEST_ROWS:], y[-TEST_ROWS:], true)


def friedman(seed: int) -> Problem:
    X, y = make_friedman1(500 + TEST_ROWS, 200, noise=1, random_state=seed)
    return _split(X, y, 5)


def liang(seed: int, n: int = 2000, p: int = 1000) -> Problem:
    """The regression of Liang, Li and Zhou (2018). All columns correlate by ½."""
    rng, n = np.random.default_rng(seed), n + TEST_ROWS
    X = (rng.standard_normal((n, 1)) + rng.standard_normal((n, p))) / np.sqrt(2)
    mean = 5 * X[:, 1] / (1 + X[:, 0] ** 2) + 5 * np.sin(X[:, 2] * X[:, 3]) + 2 * X[:, 4]
    return _split(X, mean + rng.standard_normal(n), 5)


def _normal(seed: int) -> tuple[ndarray, np.random.Generator]:
    rng = np.random.default_rng(seed)
    return rng.standard_normal((500 + TEST_ROWS, 200)), rng


def product(seed: int) -> Problem:
    X, rng = _normal(seed)
    return _split(X, rng.normal(X[:, 0] * X[:, 1]), 2)


def classes(seed: int) -> Problem:
    X, rng = _normal(seed)
    return _split(X, rng.logistic(3 * X[:, 0] * X[:, 1]) > 0, 2)


def noise(seed: int) -> Problem:
    X, rng = _normal(seed)
    return _split(X, rng.standard_normal(len(X)), 0)


def skewed(seed: int) -> Problem:
    """Effects and noise multiply, as in prices."""
    X, rng = _normal(seed)
    return _split(X, rng.lognormal(X[:, :3] @ [0.6, 0.5, 0.4], 0.5), 3)


def counts(seed: int) -> Problem:
    X, rng = _normal(seed)
    return _split(X, rng.poisson(np.exp(X[:, :3] @ [0.6, 0.5, 0.4] - 0.5)).astype(float), 3)


def copies(seed: int) -> Problem:
    """Friedman's function, with its first input twice."""
    X, y, X_test, y_test, true = friedman(seed)
    return Problem(np.c_[X[:, 0], X], y, np.c_[X_test[:, 0], X_test], y_test, true + 1)


def drawn(seed: int) -> tuple[Problem, ndarray]:
    """A random problem with 50 columns, and each one's effect in standard errors.

    It has up to six terms, each a line, a square, a wave, a step or a product of two inputs, and
    from 0 to 20 standard errors strong. Any two columns correlate by 0, 0.4 or 0.8. A quarter of
    the responses are classes.
    """
    rng, strengths = np.random.default_rng(seed), np.zeros(50)
    n, shared, has_classes = rng.choice([200, 500, 1000]), rng.choice([0, 0.4, 0.8]), seed % 4 == 3
    X = rng.standard_normal((n + TEST_ROWS, 50))
    X = np.sqrt(1 - shared) * X + np.sqrt(shared) * rng.standard_normal((len(X), 1))
    mean, used = np.zeros(len(X)), 0
    for _ in range(rng.integers(7)):
        x, strength = X[:, used], 20 * rng.random()
        shapes = [(x, 1), (x**2, 1), (np.sin(2 * x), 1), (x > 0, 1), (x * X[:, used + 1], 2)]
        term, width = shapes[rng.integers(len(shapes))]
        mean += strength / np.sqrt(n) * (term - term.mean()) / term.std()
        strengths[used : used + width], used = strength, used + width
    # A class at even odds says as much of its logit as a response with a noise of 2.
    y = rng.logistic(2 * mean) > 0 if has_classes else rng.normal(mean)
    return _split(X, y, used), strengths


def table(path: Path, split: int, shuffled: int) -> Problem:
    """A table as `benchmarks.uci` reads it, with shuffled copies of its columns added."""
    saved, rng = np.load(path), np.random.default_rng(split)
    X, y, true = saved["X"], saved["y"], saved["X"].shape[1]
    X = np.column_stack([X, *(rng.permutation(X[:, j % true]) for j in range(shuffled))])
    is_test = np.isin(np.arange(len(y)), saved["test_rows"][split])
    return Problem(X[~is_test], y[~is_test], X[is_test], y[is_test], true)


SIMULATED = {
    each.__name__: each
    for each in (friedman, liang, product, classes, noise, skewed, counts, copies)
}
