"""Six tables as their publisher saved them, beside the lasso and gradient-boosted trees."""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import KFold, StratifiedKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks.results import print_table, spread
from benchmarks.timing import seconds
from sparse_sgld.regression import SpikeSlabClassifier, SpikeSlabRegressor

# Each file's response, and then the columns that give it away or only number the rows.
FILES = {
    "Credit": ["Balance", "ID"],
    "Hitters": ["Salary"],
    "Bikeshare": ["bikers", "casual", "registered"],
    "Wage": ["wage", "logwage"],
    "BrainCancer": ["diagnosis"],
    "Caravan": ["Purchase"],
}


def methods(has_classes: bool) -> list[Any]:
    text = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    encode = make_column_transformer(
        (text, make_column_selector(dtype_exclude="number")), remainder="passthrough"
    )
    stopping = {"early_stopping": True, "random_state": 0}
    ours: Any = SpikeSlabRegressor
    lasso, trees = LassoCV(), HistGradientBoostingRegressor(**stopping)
    if has_classes:
        ours, trees = SpikeSlabClassifier, HistGradientBoostingClassifier(**stopping)
        lasso = LogisticRegressionCV(
            Cs=[0.01, 0.03, 0.1, 0.3, 1], l1_ratios=[1], cv=3, scoring="neg_log_loss",
            solver="saga", tol=0.01, random_state=0,
        )  # fmt: skip
    return [
        ours(prior="learn", random_state=0),
        make_pipeline(encode, StandardScaler(), lasso),
        make_pipeline(encode, trees),
    ]


def read(folder: Path, name: str) -> tuple[pd.DataFrame, pd.Series]:
    table = pd.read_csv(folder / f"{name}.csv").dropna(subset=FILES[name][0])
    return table.drop(columns=FILES[name]), table[FILES[name][0]]


def row(folder: Path, name: str) -> list[str]:
    X, y = read(folder, name)
    has_classes = not pd.api.types.is_numeric_dtype(y)
    folds = (StratifiedKFold if has_classes else KFold)(3, shuffle=True, random_state=0)
    scoring, cells = "neg_log_loss" if has_classes else "neg_root_mean_squared_error", []
    for method in methods(has_classes):
        scores = cross_validate(method, X, y, cv=folds, scoring=scoring, error_score="raise")
        cells.append(spread(-scores["test_score"], 3 if has_classes else 1))
    return [f"{name}, {len(X):,} × {X.shape[1]}", "log loss" if has_classes else "RMSE", *cells]


def speed(folder: Path) -> None:
    """Time Caravan beside a penalised logistic regression, and a factor of many levels."""
    X, y = read(folder, "Caravan")
    penalised = make_pipeline(StandardScaler(), LogisticRegressionCV())
    pairs = {"Caravan": [(SpikeSlabClassifier(prior="learn"), X, y), (penalised, X, y)]}
    rng, pairs["200 levels, and 10"] = np.random.default_rng(0), []
    for levels in (200, 10):
        codes, X = rng.integers(levels, size=2000), pd.DataFrame(rng.normal(size=(2000, 5)))
        y = rng.normal(size=levels)[codes] + X[0] + rng.normal(size=2000)
        X = X.add_prefix("x").assign(factor=pd.Categorical(codes))
        pairs["200 levels, and 10"].append((SpikeSlabRegressor(prior="learn"), X, y))
    for name, fits in pairs.items():
        clone(fits[0][0]).set_params(n_iter=10).fit(*fits[0][1:])  # which loads the loops
        first, second = (seconds(partial(model.fit, X, y)) for model, X, y in fits)
        print(f"{name}: {first:.2f} s against {second:.2f} s, or {first / second:.1f} times")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the CSV files of the package ISLP")
    parser.add_argument("--files", nargs="+", default=list(FILES))
    parser.add_argument("--speed", action="store_true", help="time two hard fits instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.speed:
        speed(options.folder)
        return
    rows = (row(options.folder, name) for name in options.files)
    print_table(["table", "", "ours", "lasso", "boosted trees"], rows)


if __name__ == "__main__":
    main()
