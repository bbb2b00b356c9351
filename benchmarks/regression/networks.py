"""Which inputs matter to a nonlinear response: default fits beside trees and the linear model."""

import argparse
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import stochtree
from numpy import ndarray
from sklearn.datasets import make_friedman1
from sklearn.ensemble import GradientBoostingRegressor

from sparse_sgld.regression import SparseNetRegressor, SpikeSlabRegressor

from ..results import print_table, resumable, spread

TEST_ROWS, TRUE = 1000, 5  # the first columns are the true ones


def friedman(seed: int) -> tuple[ndarray, ndarray]:
    return make_friedman1(500 + TEST_ROWS, 200, noise=1, random_state=seed)


def liang(seed: int) -> tuple[ndarray, ndarray]:
    """The regression of Liang, Li and Zhou (2018). All columns correlate by ½."""
    rng, n = np.random.default_rng(seed), 2000 + TEST_ROWS
    X = (rng.standard_normal((n, 1)) + rng.standard_normal((n, 1000))) / np.sqrt(2)
    mean = 5 * X[:, 1] / (1 + X[:, 0] ** 2) + 5 * np.sin(X[:, 2] * X[:, 3]) + 2 * X[:, 4]
    return X, mean + rng.standard_normal(n)


class Answer(NamedTuple):
    mean: ndarray
    interval: ndarray | None = None
    support: ndarray | None = None


def _ours(estimator: Any, X: ndarray, y: ndarray, new: ndarray) -> Answer:
    fit = estimator.fit(X, y)
    return Answer(fit.predict(new), fit.predict_interval(new), fit.support_)


def network(X: ndarray, y: ndarray, new: ndarray) -> Answer:
    return _ours(SparseNetRegressor(random_state=0), X, y, new)


def linear(X: ndarray, y: ndarray, new: ndarray) -> Answer:
    return _ours(SpikeSlabRegressor(prior="learn", random_state=0), X, y, new)


def bart(X: ndarray, y: ndarray, new: ndarray) -> Answer:
    model = stochtree.BARTModel()
    model.sample(X, y, X_test=new, general_params={"random_seed": 0})
    noise = np.random.default_rng(0).normal(0, np.sqrt(model.global_var_samples), (20, 1, 100))
    draws = np.hstack(model.y_hat_test + noise)
    return Answer(model.y_hat_test.mean(1), np.quantile(draws, [0.025, 0.975], 1).T)


def trees(X: ndarray, y: ndarray, new: ndarray) -> Answer:
    return Answer(GradientBoostingRegressor(random_state=0).fit(X, y).predict(new))


PROBLEMS = {"friedman": friedman, "liang": liang}
METHODS = {"network": network, "linear": linear, "bart": bart, "trees": trees}


@resumable
def scores(problem: str, method: str, seed: int) -> dict[str, float]:
    X, y = PROBLEMS[problem](seed)
    began, truth = time.perf_counter(), y[-TEST_ROWS:]
    mean, interval, support = METHODS[method](X[:-TEST_ROWS], y[:-TEST_ROWS], X[-TEST_ROWS:])
    result = {"seconds": time.perf_counter() - began, "RMSE": np.mean((mean - truth) ** 2) ** 0.5}
    if interval is not None:
        result["covered (%)"] = 100 * np.mean((interval[:, 0] <= truth) & (truth <= interval[:, 1]))
    if support is not None:
        result |= {"true of 5": support[:TRUE].sum(), "false": support[TRUE:].sum()}
    return {name: float(value) for name, value in result.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=PROBLEMS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--data-sets", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    names = "true of 5", "false", "RMSE", "covered (%)", "seconds"

    def row(method: str) -> list[str]:
        runs = [scores(options.problem, method, seed) for seed in range(options.data_sets)]
        return [method, *(spread(run[n] for run in runs) if n in runs[0] else "" for n in names)]

    print_table([options.problem, *names], map(row, options.methods))


if __name__ == "__main__":
    main()
