"""Fits on real tables: the distance from enumeration, and prediction beside the lasso's.

The folder holds uscrime.npz, growth.npz, diabetes64.npz and colon.npz, each with `X`, `y` and
`names`: the data sets UScrime, datafls, diabetes and Colon of the R packages MASS, BMS, lars and
plsgenomics.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.metrics import log_loss, r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sparse_sgld.regression import SpikeSlabClassifier, SpikeSlabRegressor
from tests.selection.truth import linear_inclusion

from ..results import print_table, resumable, spread

METHODS = {"default": {}, "Algorithm 1": {"plain": True}, "Algorithm 2": {"method": "async"}}
TABLES = {
    "growth": SpikeSlabRegressor,
    "diabetes64": SpikeSlabRegressor,
    "colon": SpikeSlabClassifier,
}
RIVALS = "learn", "fixed", "lasso"


def distances(folder: Path) -> Iterator[list[str]]:
    crime = np.load(folder / "uscrime.npz")
    X, y, logged = crime["X"].copy(), np.log(crime["y"]), crime["names"] != "So"
    X[:, logged] = np.log(X[:, logged])
    truth = linear_inclusion(X, y)
    for name, options in METHODS.items():
        fits = (SpikeSlabRegressor(random_state=seed, **options).fit(X, y) for seed in range(5))
        yield [name, f"{max(np.abs(fit.inclusion_probability_ - truth).max() for fit in fits):.3f}"]


def likeliest(folder: Path) -> Iterator[list[str]]:
    for name, estimator in TABLES.items():
        table = np.load(folder / f"{name}.npz")
        fit = estimator(prior="learn", random_state=0).fit(table["X"], table["y"])
        included = fit.inclusion_probability_
        top = ", ".join(f"{table['names'][j]} {included[j]:.2f}" for j in np.argsort(-included)[:5])
        gap = np.ptp(fit.chain_inclusion_probability_, axis=0).max()
        yield [name, top, f"{included.sum():.1f}", f"{gap:.2f}"]


@resumable
def cross_validated(folder: Path, name: str, rival: str, seed: int) -> float:
    """Return R², or for two classes the log loss, over five folds."""
    table, has_classes = np.load(folder / f"{name}.npz"), TABLES[name] is SpikeSlabClassifier
    model: Any = TABLES[name](prior=rival, random_state=seed)
    if rival == "lasso":
        logistic = LogisticRegression(l1_ratio=1, solver="liblinear", intercept_scaling=10)
        search = GridSearchCV(logistic, {"C": np.geomspace(0.03, 100, 12)}, scoring="neg_log_loss")
        model = make_pipeline(StandardScaler(), search if has_classes else LassoCV())
    folds = KFold(5, shuffle=True, random_state=seed)
    method, score = ("predict_proba", log_loss) if has_classes else ("predict", r2_score)
    predicted = cross_val_predict(model, table["X"], table["y"], cv=folds, method=method)
    return float(score(table["y"], predicted))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    print_table(["US crime", "worst error in 5 seeds"], distances(folder))
    print_table(["", "likeliest columns", "mean size", "widest gap of chains"], likeliest(folder))
    rows = (
        [
            name,
            *(spread((cross_validated(folder, name, r, s) for s in range(3)), 3) for r in RIVALS),
        ]
        for name in TABLES
    )
    print_table(["R², or log loss", *RIVALS], rows)


if __name__ == "__main__":
    main()
