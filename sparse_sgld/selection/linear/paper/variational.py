"""The paper's baseline: a mean-field approximation, fitted by stochastic gradients."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

from sparse_sgld._checks import check_choice, check_integer, check_number
from sparse_sgld.selection.linear.lasso import lasso
from sparse_sgld.selection.tables.standardising import as_matrix

from .model import paper_problem

SAMPLES = BATCH = 100  # as in the paper


class MeanField(NamedTuple):
    """Independent factors δⱼ ~ Bernoulli(`inclusion_probability`) and θⱼ ~ N(`mean`, `std`²)."""

    inclusion_probability: ndarray
    mean: ndarray
    std: ndarray
    iterations: int

    @property
    def coef(self) -> ndarray:
        return self.inclusion_probability * self.mean


def mean_field(
    X: Any,
    y: Any,
    *,
    likelihood: str = "linear",
    u: float = 1.5,
    slab_precision: float = 1.0,
    noise_variance: float = 1.0,
    tolerance: float = 0.0025,
    max_iter: int = 5000,
    seed: int | None = None,
) -> MeanField:
    """Approximate the posterior of the paper's model (no intercept, ρ₀ = n), from a lasso start.

    Each iteration estimates the ELBO's gradient from 100 reparametrised draws and 100 rows. It
    stops when no parameter vector changes by more than `tolerance`, relatively. The paper leaves
    the step open: this takes natural-gradient steps of decreasing size.

    Args:
        X: [n, p].
        y: [n].
        likelihood: "linear" or "logistic".
        u: A column is active with prior odds p^(−u).
        slab_precision: The prior precision of an active coefficient.
        noise_variance: The linear model's known σ².
        tolerance: The relative change at which it stops.
        max_iter: The most iterations.
        seed: Of the random numbers.

    Returns:
        A `MeanField`, whose `coef` is the posterior mean.

    Examples:
        >>> X, y, _ = datasets.simulate_linear(50, 10, signals=2, seed=0)
        >>> mean_field(X, y, max_iter=20, seed=0).coef.shape
        (10,)
    """
    check_choice("likelihood", likelihood, ("linear", "logistic"))
    check_number("tolerance", tolerance, "(0, 1)")
    logistic = likelihood == "logistic"
    design, problem = paper_problem(
        X, y, logistic=logistic, u=u, slab_precision=slab_precision, noise_variance=noise_variance
    )
    if not design.is_dense:
        raise TypeError("mean_field takes a dense X: use the estimators for a sparse one")
    if logistic and not np.isin(problem.y, (0, 1)).all():
        raise ValueError('with likelihood="logistic", y must hold only 0 and 1')
    columns = as_matrix(design).T
    (p, n), rng, tau = columns.shape, np.random.default_rng(seed), 1 / problem.noise
    slab, spike, batch = slab_precision, n, min(BATCH, n)
    odds = -u * math.log(max(problem.switches, 1)) - math.log(spike / slab) / 2
    prior = np.where(problem.switch_of >= 0, odds, -1e9)
    mean, precision = lasso(design, problem), np.full(p, float(spike))
    log_odds = np.where(mean != 0, 3.0, prior)

    for iteration in range(1, check_integer("max_iter", max_iter, 1) + 1):
        before = alpha, _, std = expit(log_odds), mean, precision**-0.5
        rows = rng.choice(n, batch, replace=False)
        x, scale = columns[:, rows], tau * n / batch
        theta = mean + std * rng.standard_normal((SAMPLES, p))
        on = rng.random((SAMPLES, p)) < alpha
        eta = (theta * on) @ x
        fitted = expit(eta) if logistic else eta
        weight = (fitted * (1 - fitted)).mean(0) if logistic else np.ones(batch)
        curvature = scale * (x**2 @ weight)
        # The gradient that each draw would have with δⱼ = 1, to second order.
        gradient = scale * (problem.y[rows] - fitted) @ x.T - ~on * theta * curvature
        second = mean**2 + std**2
        gain = (theta * gradient).mean(0) + curvature * second / 2

        rate = 0.2 / (1 + iteration / 100)
        pull = alpha * slab + (1 - alpha) * spike
        log_odds = log_odds + rate * (prior + gain + (spike - slab) * second / 2 - log_odds)
        precision = precision + rate * (alpha * curvature + pull - precision)
        mean = mean + rate * (alpha * gradient.mean(0) - pull * mean) / precision

        after = expit(log_odds), mean, precision**-0.5
        changes = zip(after, before, strict=True)
        if all(
            np.linalg.norm(new - old) <= tolerance * np.linalg.norm(new) for new, old in changes
        ):
            break
    else:
        message = f"the approximation was still moving after max_iter={max_iter} iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return MeanField(*after, iteration)
