"""Traits over real genotypes: credible sets beside SuSiE's, and prediction beside the lasso's.

The file holds as `X` the genotypes of N3finemapping, from the R package susieR.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pysusie
from numpy import ndarray
from sklearn.linear_model import LassoCV

from sparse_sgld.regression import SpikeSlabRegressor

from ..results import print_table, resumable, spread

SIGNALS, EXPLAINED = (1, 2, 3, 5, 10), (0.1, 0.2, 0.4)  # each data set takes the next of both
TRAINING_ROWS = 460


def trait(path: Path, seed: int) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """Return X with shuffled rows, y, its mean and the true columns. Effects are normal."""
    rng = np.random.default_rng(seed)
    X = rng.permutation(np.load(path)["X"])
    X = (X - X.mean(0)) / X.std(0)
    true = rng.choice(X.shape[1], SIGNALS[seed % len(SIGNALS)], replace=False)
    mean, share = X[:, true] @ rng.standard_normal(len(true)), EXPLAINED[seed % len(EXPLAINED)]
    mean *= np.sqrt(share) / mean.std()
    return X, mean + np.sqrt(1 - share) * rng.standard_normal(len(X)), mean, true


@resumable
def sets_of(path: Path, method: str, seed: int) -> list[tuple[bool, int]]:
    """Return for each 95% set whether it holds a true column, and its size."""
    X, y, _, true = trait(path, seed)
    if method == "pysusie":
        sets = pysusie.susie(X, y, L=10).sets["cs"] or []
    else:
        fit = SpikeSlabRegressor(prior="learn", random_state=seed).fit(X, y)
        sets = [found.columns for found in fit.credible_sets()]
    return [(bool(np.isin(true, columns).any()), len(columns)) for columns in sets]


@resumable
def explained(path: Path, method: str, seed: int) -> float:
    """Return the share of the mean's variance that is predicted in held-out rows."""
    X, y, mean, _ = trait(path, seed)
    model: Any = LassoCV(eps=0.03, tol=1e-3)
    if method != "lasso":
        model = SpikeSlabRegressor(prior="learn", random_state=seed)
    predicted = model.fit(X[:TRAINING_ROWS], y[:TRAINING_ROWS]).predict(X[TRAINING_ROWS:])
    return float(1 - np.mean((predicted - mean[TRAINING_ROWS:]) ** 2) / mean.var())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--traits", type=int, default=90)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds, rows = range(options.first_seed, options.first_seed + options.traits), []
    for method in ("ours", "pysusie"):
        holds, sizes = np.array([x for s in seeds for x in sets_of(options.file, method, s)]).T
        share, middle, mean = 100 * holds.mean(), np.median(sizes), sizes.mean()
        rows.append([method, len(holds), holds.sum(), f"{share:.1f}", middle, f"{mean:.1f}"])
    print_table(["", "sets", "with a true column", "%", "median size", "mean size"], rows)
    ours, lasso = (
        np.array([explained(options.file, method, seed) for seed in seeds[::2]])
        for method in ("ours", "lasso")
    )
    row = [spread(ours), spread(lasso), f"{(ours > lasso).sum()} of {len(ours)}"]
    print_table(["signal predicted: ours", "lasso", "ours is ahead in"], [row])


if __name__ == "__main__":
    main()
