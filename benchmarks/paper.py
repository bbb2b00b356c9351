"""The regression experiments of the paper's sections 4.1 and 4.2, with n = p/2."""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from sparse_sgld._figures import BLUE, GREEN, GREY, ORANGE, new_figure
from sparse_sgld.datasets import simulate_linear, simulate_logistic
from sparse_sgld.regression import (
    SpikeSlabClassifier,
    SpikeSlabRegressor,
    mean_field,
    meeting_times,
    mixing_time,
)

from .results import FIGURES, Row, resumable, store

CORRELATIONS, COLOURS = (0.0, 0.9), (BLUE, ORANGE, GREEN, "#CC79A7")
MODEL = {
    "prior": "fixed",
    "standardize": False,
    "fit_intercept": False,
    "n_chains": 1,
    "burn_in": 0,
    "thin": 1,
}
PRINTED = {"holdout": True, "boost": True, "init": "lasso"}
METHODS: dict[str, dict[str, dict[str, Any]]] = {
    "linear": {
        "Algorithm 1": {"plain": True},
        "Algorithm 2, no holdout or boost": {"method": "async"},
        "our default": {},
    },
    "logistic": {
        "Algorithm 1": {"plain": True, "init": "lasso"},
        "Algorithm 2": {"method": "async", **PRINTED},
        "Algorithm 3": {"method": "sgld", "step_size": 0.005, **PRINTED},
        "variational": {},
    },
}


@resumable
def fit(kind: str, method: str, p: int, correlation: float, seed: int) -> dict[str, Any]:
    """Return the path of the held-out penalised log-likelihood, the relative error and the time."""
    simulate = simulate_linear if kind == "linear" else simulate_logistic
    X, y, truth = simulate(p, p, correlation=correlation, seed=seed)
    (X, X_test), (y, y_test) = np.split(X, 2), np.split(y, 2)
    options = {
        **MODEL,
        **METHODS[kind][method],
        "n_iter": max(2000, p - 2000),
        "random_state": seed,
    }
    began = time.process_time()
    if method == "variational":
        draws, used = mean_field(X, y, likelihood=kind, seed=seed).coef[None], np.arange(p)
        seconds = time.process_time() - began
    else:
        model = (
            SpikeSlabRegressor(noise_variance=1.0, **options)
            if kind == "linear"
            else SpikeSlabClassifier(**options)
        )
        sparse = model.fit(X, y).coef_draws_
        seconds = time.process_time() - began
        used = np.union1d(sparse.indices, np.flatnonzero(truth))
        draws = sparse[:, used].toarray()

    def penalised(theta: np.ndarray) -> np.ndarray:
        eta = theta @ X_test[:, used].T
        terms = (
            -((y_test - eta) ** 2) / 2 if kind == "linear" else y_test * eta - np.logaddexp(0, eta)
        )
        return terms.sum(-1) - (theta**2).sum(-1) / 2

    errors = np.linalg.norm(draws[-1000:] - truth[used], axis=1) / np.linalg.norm(truth)
    path, at_truth = torch.tensor(penalised(draws[::5])), float(penalised(truth[used]))
    return {"path": path, "at_truth": at_truth, "error": float(errors.mean()), "seconds": seconds}


def paths(replications: int) -> list[Row]:
    """Held-out log-likelihood paths and relative errors, at p = 1,000."""
    figure, panels = new_figure(10.5, 6, rows=2, columns=2)
    cases, rows = [(kind, correlation) for kind in METHODS for correlation in CORRELATIONS], []
    for (kind, correlation), axes in zip(cases, panels, strict=True):
        for method, colour in zip(METHODS[kind], COLOURS, strict=False):
            runs = [fit(kind, method, 1000, correlation, seed) for seed in range(replications)]
            loss = -torch.stack([run["path"] for run in runs]).mean(0).expand(400)
            axes.plot(np.arange(0, 2000, 5) + 1, loss, color=colour, label=method)
            case = {"model": kind, "correlation": correlation, "method": method}
            rows.append(case | {"relative error": [run["error"] for run in runs]})
        at_truth = -np.mean([run["at_truth"] for run in runs])
        axes.axhline(at_truth, color=GREY, linestyle="--", label="true coefficients")
        title = f"{kind}, correlation {correlation:g}"
        axes.set(title=title, xlabel="iteration", ylabel="held-out penalised loss", xscale="log")
        axes.set_yscale("log" if kind == "linear" else "linear")
        if correlation:
            axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(FIGURES / "regression_paths.png")
    return rows


def times(replications: int) -> Iterator[Row]:
    """The table of logistic running times."""
    for method in METHODS["logistic"]:
        fit.__wrapped__("logistic", method, 40, 0.0, 0)  # type: ignore[attr-defined]  # compiles
        row: Row = {"method": method}
        for p in (1000, 2000, 5000):
            runs = (fit("logistic", method, p, 0.0, seed) for seed in range(min(replications, 3)))
            row[f"time (s), p = {p:,}"] = [run["seconds"] for run in runs]
        yield row


@resumable
def coupled(method: str, p: int, correlation: float, replications: int) -> list[float]:
    X, y, _ = simulate_linear(p // 2, p, correlation=correlation, seed=p)
    options = {"lag": p // 2, "replications": replications, "max_iter": 5 * p, "seed": 0}
    return meeting_times(X, y, method=method, **options).tolist()


def mixing(replications: int) -> None:
    """The coupling bound on mixing time, against p."""
    sizes = 500, 1000, 2000, 3000
    figure, panels = new_figure(9, 3.6, columns=2)
    for correlation, axes in zip(CORRELATIONS, panels, strict=True):
        for method, name, colour in zip(
            ("exact", "async"), METHODS["linear"], COLOURS, strict=False
        ):
            met = [coupled(method, p, correlation, replications) for p in sizes]
            bounds = [mixing_time(some, p // 2) for some, p in zip(met, sizes, strict=True)]
            axes.plot(sizes, bounds, color=colour, marker="o", label=name)
        axes.set(
            title=f"correlation {correlation:g}", xlabel="p", ylabel="mixing time (iterations)"
        )
        axes.set(ylim=(0, None), xlim=(0, None))
        axes.legend(fontsize="small", loc="lower right")
    figure.savefig(FIGURES / "regression_mixing.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=50, help="the paper has 50")
    replications = parser.parse_args().replications
    warnings.filterwarnings("ignore", "the approximation was still moving")
    mixing(replications)
    store("paper", [*paths(replications), *times(replications)])


if __name__ == "__main__":
    main()
