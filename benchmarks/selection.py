"""The estimators that select inputs, beside scikit-learn's, each at its defaults.

DATA has the CSV files of the package ISLP as raw/*.csv, and a credit table as classes/german.npz.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn import datasets, ensemble, linear_model, metrics
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sparse_sgld import regression

from .results import Row, by_seed, resumable, store

SPLITS, ROWS = 3, 400  # to fit on, at most


def tables(data: Path) -> Iterator[tuple[str, pd.DataFrame, pd.Series]]:
    def read(name: str, response: str, *dropped: str) -> tuple[pd.DataFrame, pd.Series]:
        table = pd.read_csv(data / "raw" / f"{name}.csv").dropna(subset=response)
        return table.drop(columns=[response, *dropped]), table[response]

    X, y = datasets.make_friedman1(1400, 200, noise=1, random_state=0)
    yield "Friedman", pd.DataFrame(X).add_prefix("x"), pd.Series(y)
    yield "Credit", *read("Credit", "Balance", "ID")
    yield "Hitters", *read("Hitters", "Salary")
    yield "Wage: job class", *read("Wage", "jobclass", "logwage")
    yield "Wage: insured", *read("Wage", "health_ins", "logwage")
    yield "Bikeshare: weather", *read("Bikeshare", "weathersit", "casual", "registered")
    german = np.load(data / "classes" / "german.npz")
    X = pd.DataFrame(german["X"]).add_prefix("x")
    yield "german", X.astype({j: str for j in X if X[j].nunique() < 12}), pd.Series(german["y"] > 0)


def methods(has_classes: bool) -> dict[str, Any]:
    text = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    columns = text, make_column_selector(dtype_exclude="number")
    encode = make_column_transformer(columns, remainder=SimpleImputer())
    kind = "Classifier" if has_classes else "Regressor"
    linear = linear_model.LassoCV()
    if has_classes:
        linear = linear_model.LogisticRegressionCV(cv=3, scoring="neg_log_loss")
    trees = getattr(ensemble, f"GradientBoosting{kind}")(random_state=0)
    return {
        f"`SparseNet{kind}`": getattr(regression, f"SparseNet{kind}")(random_state=0, n_jobs=1),
        f"`SpikeSlab{kind}`": getattr(regression, f"SpikeSlab{kind}")(
            prior="learn", random_state=0
        ),
        "logistic regression" if has_classes else "lasso": make_pipeline(
            encode, StandardScaler(), linear
        ),
        "boosted trees": make_pipeline(encode, trees),
    }


@resumable
def scores(data: Path, name: str, method: str, seed: int) -> Row:
    X, y = next(table[1:] for table in tables(data) if table[0] == name)
    rows, has_classes = min(ROWS, 2 * len(y) // 3), y.dtype.kind not in "fi"
    X, X_test, y, y_test = train_test_split(X, y, train_size=rows, random_state=seed)
    fit = methods(has_classes)[method].fit(X, y)
    predicted = fit.predict(X_test)
    if has_classes:
        return {"accuracy": 100 * float(np.mean(predicted == y_test))}
    return {"relative error": float(metrics.root_mean_squared_error(y_test, predicted) / y.std())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data, rows = parser.parse_args().data, []
    warnings.simplefilter("ignore")
    for name, _, y in tables(data):
        for method in methods(y.dtype.kind not in "fi"):
            runs = [scores(data, name, method, seed) for seed in range(SPLITS)]
            rows.append({"table": name, "method": method, **by_seed(runs)})
            print(rows[-1], flush=True)
    store("selection", rows)


if __name__ == "__main__":
    main()
