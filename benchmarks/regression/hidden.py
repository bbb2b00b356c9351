"""How often a default fit finds columns that help only together, and what it selects from noise."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import expit

from sparse_sgld.regression import SpikeSlabClassifier, SpikeSlabRegressor
from tests.selection.truth import logistic_inclusion

from ..results import print_table, resumable

CORRELATIONS = 0.9, 0.95, 0.99
SEEDS, ESTIMATORS = range(20), {"linear": SpikeSlabRegressor, "logistic": SpikeSlabClassifier}


def cancelling(
    kind: str, size: int, correlation: float, p: int, seed: int
) -> tuple[ndarray, ndarray, ndarray]:
    """Return X, y and `size` correlated columns, at random places, whose effects sum to 0.

    They explain two fifths of the variance, or spread the log-odds with a deviation of 1.5.
    """
    rng = np.random.default_rng(seed)
    X, true = rng.standard_normal((500, p)), rng.choice(p, size, replace=False)
    shared = np.sqrt(correlation) * rng.standard_normal((500, 1))
    X[:, true] = shared + np.sqrt(1 - correlation) * X[:, true]
    signal = X[:, true] @ {0: [], 2: [1, -1], 3: [1, 1, -2]}[size]
    signal /= signal.std() or 1
    if kind == "linear":
        return X, np.sqrt(2 / 3) * signal + rng.standard_normal(500), true
    return X, rng.random(500) < expit(1.5 * signal), true


@resumable
def outcome(kind: str, size: int, correlation: float, p: int, prior: str) -> tuple[int, int]:
    """Return in how many data sets all true columns were selected, and how many others were."""
    found = false = 0
    for seed in SEEDS:
        X, y, true = cancelling(kind, size, correlation, p, seed)
        support = ESTIMATORS[kind](prior=prior, random_state=seed).fit(X, y).support_
        found, false = found + support[true].all(), false + np.delete(support, true).sum()
    return int(found), int(false)


def by_quadrature(size: int, correlation: float, p: int) -> int:
    """Return in how many data sets the logistic posterior has them all, if all others are off."""
    u, sets = (
        1.5 * np.log(p) / np.log(size),
        (cancelling("", size, correlation, p, s) for s in SEEDS),
    )
    return sum(logistic_inclusion(X[:, true], y, u).min() > 0.5 for X, y, true in sets)


def rows(size: int) -> Iterator[list[Any]]:
    for kind in ESTIMATORS:
        yield [kind, *(outcome(kind, size, r, 5000, "fixed")[0] for r in CORRELATIONS)]
    yield ["logistic, by quadrature", *(by_quadrature(size, r, 5000) for r in CORRELATIONS)]


def main() -> None:
    warnings.simplefilter("ignore")
    for size, name in ((2, "pairs"), (3, "triples")):
        print_table([f"{name} found of 20", "correlation 0.9", "0.95", "0.99"], rows(size))
    sizes = 10, 100, 1000
    print_table(
        ['columns selected from 20 tables of noise, prior="learn"', *map(str, sizes)],
        ([kind, *(outcome(kind, 0, 0, p, "learn")[1] for p in sizes)] for kind in ESTIMATORS),
    )


if __name__ == "__main__":
    main()
