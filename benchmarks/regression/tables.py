"""Default fits on real tables, and on US crime their distance from full enumeration.

The folder holds uscrime.npz, diabetes64.npz and colon.npz, each with `X`, `y` and `names`: the
data sets UScrime, diabetes and Colon of the R packages MASS, lars and plsgenomics.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from sparse_sgld.regression import SpikeSlabClassifier, SpikeSlabRegressor
from tests.regression.truth import linear_inclusion

from ..results import print_table
from ..timing import seconds

METHODS = {
    "default": {},
    "Algorithm 1": {"plain": True},
    "Algorithm 2": {"method": "async"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    crime, diabetes, colon = (
        np.load(folder / f"{name}.npz") for name in ("uscrime", "diabetes64", "colon")
    )
    X, y = crime["X"].copy(), np.log(crime["y"])
    logged = crime["names"] != "So"
    X[:, logged] = np.log(X[:, logged])
    truth, rows = linear_inclusion(X, y), []
    for name, options in METHODS.items():
        fits = [SpikeSlabRegressor(random_state=seed, **options) for seed in range(6)]
        times = [seconds(partial(fit.fit, X, y)) for fit in fits][1:]  # the first may compile
        worst = max(np.abs(fit.inclusion_probability_ - truth).max() for fit in fits[1:])
        rows.append([name, f"{worst:.3f}", f"{np.median(times):.2f}"])
    print_table(["US crime", "worst error in 5 seeds", "seconds"], rows)

    rows = []
    for name, table, estimator in (
        ("diabetes", diabetes, SpikeSlabRegressor),
        ("colon", colon, SpikeSlabClassifier),
    ):
        fit = estimator(random_state=0)
        time = [seconds(partial(fit.fit, table["X"], table["y"])) for _ in range(2)][1]
        included = fit.inclusion_probability_
        top = ", ".join(f"{table['names'][j]} {included[j]:.2f}" for j in np.argsort(-included)[:4])
        gap = np.ptp(fit.chain_inclusion_probability_, axis=0).max()
        rows.append([name, top, f"{gap:.2f}", f"{time:.1f}"])
    print_table(["table", "likeliest columns", "widest gap between chains", "seconds"], rows)


if __name__ == "__main__":
    main()
