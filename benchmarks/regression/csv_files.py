"""Six tables as their publisher saved them, beside the lasso and gradient-boosted trees."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import KFold, StratifiedKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks.results import print_table, spread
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


def row(folder: Path, name: str) -> list[str]:
    table = pd.read_csv(folder / f"{name}.csv").dropna(subset=FILES[name][0])
    X, y = table.drop(columns=FILES[name]), table[FILES[name][0]]
    has_classes = not pd.api.types.is_numeric_dtype(y)
    folds = (StratifiedKFold if has_classes else KFold)(3, shuffle=True, random_state=0)
    scoring, cells = "neg_log_loss" if has_classes else "neg_root_mean_squared_error", []
    for method in methods(has_classes):
        scores = cross_validate(method, X, y, cv=folds, scoring=scoring, error_score="raise")
        cells.append(spread(-scores["test_score"], 3 if has_classes else 1))
    return [f"{name}, {len(X):,} × {X.shape[1]}", "log loss" if has_classes else "RMSE", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the CSV files of the package ISLP")
    parser.add_argument("--files", nargs="+", default=list(FILES))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = (row(options.folder, name) for name in options.files)
    print_table(["table", "", "ours", "lasso", "boosted trees"], rows)


if __name__ == "__main__":
    main()
