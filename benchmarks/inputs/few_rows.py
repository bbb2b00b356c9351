"""The network estimators beside the linear ones, on six CSV files and scikit-learn's wine."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_wine
from sklearn.model_selection import KFold, StratifiedKFold

from sparse_sgld import regression

from ..regression.csv_files import FILES, read
from ..results import print_table, resumable, spread

FOLDS = 2


@resumable
def scored(folder: Path, name: str, fold: int) -> list[float]:
    """Return the network's accuracy or RMSE, the linear estimator's, and the linear share."""
    X, y = load_wine(return_X_y=True, as_frame=True) if name == "wine" else read(folder, name)
    has_classes = name == "wine" or y.dtype.kind not in "if"
    folds = (StratifiedKFold if has_classes else KFold)(FOLDS, shuffle=True, random_state=0)
    rows, held = list(folds.split(X, y))[fold]
    kind = "Classifier" if has_classes else "Regressor"

    def score(model: Any) -> float:
        found, truth = model.fit(X.iloc[rows], y.iloc[rows]).predict(X.iloc[held]), y.iloc[held]
        if has_classes:
            return 100 * float(np.mean(found == truth))
        return float(np.mean((found - truth) ** 2) ** 0.5)

    network = getattr(regression, f"SparseNet{kind}")(n_jobs=1, random_state=0)
    linear = getattr(regression, f"SpikeSlab{kind}")(prior="learn", n_jobs=1, random_state=0)
    return [score(network), score(linear), network.linear_share_]


def row(folder: Path, name: str) -> list[str]:
    runs = np.transpose([scored(folder, name, fold) for fold in range(FOLDS)])
    return [name, *map(spread, runs, (1, 1, 2))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the CSV files of the package ISLP")
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    header = ["accuracy (%) or RMSE", "network", "linear", "linear share"]
    print_table(header, (row(folder, name) for name in ("wine", *FILES)))


if __name__ == "__main__":
    main()
