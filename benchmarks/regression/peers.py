"""A whole default fit beside abess, SuSiE and millipede: time, power, false discoveries, memory."""

import argparse
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import abess
import millipede
import numpy as np
import pandas as pd
import pysusie
from numpy import ndarray
from sklearn.linear_model import LogisticRegression

from sparse_sgld.datasets import Simulation, simulate_linear, simulate_logistic
from sparse_sgld.regression import SpikeSlabClassifier, SpikeSlabRegressor

from ..results import print_table, spread
from ..timing import peak_megabytes, ratio, seconds

Selector = Callable[[ndarray, ndarray], ndarray]


def ours(X: ndarray, y: ndarray, estimator: Any = SpikeSlabRegressor, **options: Any) -> ndarray:
    return estimator(random_state=0, **options).fit(X, y).support_


def with_abess(X: ndarray, y: ndarray, estimator: Any = abess.LinearRegression) -> ndarray:
    sizes = range(min(30, X.shape[1]) + 1)
    return estimator(support_size=sizes, thread=0).fit(X, y).coef_ != 0


def with_lasso(X: ndarray, y: ndarray) -> ndarray:
    return LogisticRegression(l1_ratio=1, solver="liblinear", C=0.003).fit(X, y).coef_[0] != 0


def with_susie(X: ndarray, y: ndarray) -> ndarray:
    return pysusie.susie(X, y, L=15).pip > 0.5


def with_millipede(X: ndarray, y: ndarray) -> ndarray:
    frame = pd.DataFrame(np.column_stack([X, y]), columns=[*map(str, range(X.shape[1])), "y"])
    selector = millipede.NormalLikelihoodVariableSelector(frame, "y", S=10.0, precompute_XX=True)
    selector.run(T=1000, T_burnin=500, verbosity=None, seed=0)
    return selector.pip.to_numpy() > 0.5


LINEAR: dict[str, Selector] = {
    "ours, fixed": ours,
    "ours, learn": partial(ours, prior="learn"),
    "abess": with_abess,
    "pysusie": with_susie,
}
LOGISTIC: dict[str, Selector] = {
    "ours, fixed": partial(ours, estimator=SpikeSlabClassifier),
    "ours, learn": partial(ours, estimator=SpikeSlabClassifier, prior="learn"),
    "abess": partial(with_abess, estimator=abess.LogisticRegression),
}
TALL: dict[str, Selector] = LOGISTIC | {"scikit-learn": with_lasso}


def race(
    selectors: dict[str, Selector], problems: list[Simulation], *, memory: bool = False
) -> Iterator[list[Any]]:
    """Run the selectors in turn on each problem, and yield a row for each."""
    times: dict[str, list[float]] = {name: [] for name in selectors}
    chosen: dict[str, list[ndarray]] = {name: [] for name in selectors}
    peaks = {}
    for X, y, _ in problems:
        for name, select in selectors.items():

            def timed(name: str = name, fit: Any = partial(select, X, y)) -> None:  # noqa: B008
                times[name].append(seconds(lambda: chosen[name].append(fit())))

            peaks[name] = peak_megabytes(timed)
    for name in selectors:
        pairs = list(zip(chosen[name], (problem.coef != 0 for problem in problems), strict=True))
        found = spread(((support & true).sum() for support, true in pairs), 1)
        false = spread(((support & ~true).sum() for support, true in pairs), 1)
        speed = f"{statistics.median(times[name]):.2f}", f"{ratio(times[name], times['abess']):.2f}"
        yield [name, *speed, found, false, *[f"{peaks[name]:.0f}"] * memory]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="+", choices=["speed", "weak", "wide", "tall"])
    parser.add_argument("--replications", type=int, default=3)
    options = parser.parse_args()
    seeds, header = range(options.replications), ["seconds", "× abess", "true of 10", "false"]
    warnings.simplefilter("ignore")
    for simulate, selectors in ((simulate_linear, LINEAR), (simulate_logistic, LOGISTIC)):
        X, y, _ = simulate(100, 40, seed=0)
        first = {method: seconds(partial(select, X, y)) for method, select in selectors.items()}
        if selectors is LINEAR:
            print(f"our first fit, which compiles: {first['ours, fixed']:.1f} s")
    if "speed" in options.experiments:
        linear = [simulate_linear(2500, 5000, seed=s) for s in seeds]
        print_table(["linear", *header], race(LINEAR, linear))
        logistic = [simulate_logistic(2500, 5000, seed=s) for s in seeds]
        print_table(["logistic", *header], race(LOGISTIC, logistic))
    if "weak" in options.experiments:
        weak = [
            simulate_linear(500, 1000, correlation=0.9, magnitude=(0.2, 0.4), seed=s) for s in seeds
        ]
        print_table(["weak signals", *header], race(LINEAR | {"millipede": with_millipede}, weak))
    if "tall" in options.experiments:
        tall = [simulate_logistic(30_000, 20, magnitude=(0.2, 1), seed=s) for s in seeds]
        print_table(["n = 30,000", *header], race(TALL, tall))
    if "wide" in options.experiments:
        wide = [simulate_linear(1000, 50_000, seed=0)]
        print_table(["p = 50,000", *header, "peak MB"], race(LINEAR, wide, memory=True))


if __name__ == "__main__":
    main()
