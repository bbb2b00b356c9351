"""The samplers against enumeration, quadrature and their own promised coverage."""

import numpy as np
import pytest

from sparse_sgld.datasets import simulate_linear, simulate_logistic
from sparse_sgld.regression import SpikeSlabClassifier, SpikeSlabRegressor
from tests.regression.truth import linear_inclusion, logistic_inclusion

PAPER = {"standardize": False, "fit_intercept": False, "noise_variance": 1.0}
LONG = {"plain": True, "n_iter": 100_000}


@pytest.mark.parametrize("options", [{}, {"n_temperatures": 3}, LONG, {**LONG, "refit": "mala"}])
@pytest.mark.parametrize("model", [{}, PAPER])
def test_linear_inclusion_is_that_of_enumeration(model, options):
    X, y, _ = simulate_linear(50, 8, correlation=0.9, signals=3, magnitude=(0.3, 0.6), seed=1)
    truth = linear_inclusion(X, y, u=0.7, noise_variance=model.get("noise_variance"))
    assert ((truth > 0.15) & (truth < 0.85)).sum() >= 2
    fit = SpikeSlabRegressor(u=0.7, random_state=0, **model, **options).fit(X, y)
    np.testing.assert_allclose(fit.inclusion_probability_, truth, atol=0.02)
    np.testing.assert_allclose((fit.coef_draws_ != 0).mean(axis=0), truth, atol=0.035)


@pytest.mark.parametrize("options", [{}, {"n_temperatures": 3}, LONG])
def test_logistic_inclusion_is_that_of_quadrature(options):
    X, y, _ = simulate_logistic(80, 4, correlation=0.9, signals=2, magnitude=(0.7, 1), seed=2)
    fit = SpikeSlabClassifier(random_state=0, **options).fit(X, y)
    np.testing.assert_allclose(fit.inclusion_probability_, logistic_inclusion(X, y), atol=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "async"},
        {"plain": True, "refit": "mala"},
        {"method": "sgld", "step_size": 1e-3},
    ],
)
def test_forced_coefficients_have_the_gaussian_posterior(options):
    X, y, _ = simulate_linear(40, 3, correlation=0.5, signals=3, magnitude=(1, 2), seed=0)
    fit = SpikeSlabRegressor(
        force_in=[0, 1, 2], slab_precision=10, n_iter=40_000, random_state=0, **PAPER, **options
    ).fit(X, y)
    covariance = np.linalg.inv(X.T @ X + 10 * np.eye(3))
    np.testing.assert_allclose(fit.coef_, covariance @ X.T @ y, atol=0.015)
    np.testing.assert_allclose(np.cov(fit.coef_draws_.toarray().T), covariance, atol=0.003)


def test_95_percent_intervals_cover_95_percent():
    coefficients, observations, means = [], [], []
    for seed in range(120):
        X, y, coef = simulate_linear(
            120, 12, correlation=0.5, signals=3, magnitude=(1, 2), seed=seed
        )
        X, y = X + 2, y + 5
        fit = SpikeSlabRegressor(n_iter=600, n_chains=1, n_jobs=1, random_state=seed).fit(
            X[:100], y[:100]
        )
        for hits, (lower, upper), truth in (
            (coefficients, fit.credible_interval()[coef != 0].T, coef[coef != 0]),
            (observations, fit.predict_interval(X[100:]).T, y[100:]),
            (means, fit.predict_interval(X[100:], noise=False).T, (X[100:] - 2) @ coef + 5),
        ):
            hits.extend((lower <= truth) & (truth <= upper))
    assert np.mean(coefficients) == pytest.approx(0.95, abs=0.03)
    assert np.mean(observations) == pytest.approx(0.95, abs=0.015)
    assert np.mean(means) == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize(
    "options", [{}, {"method": "async"}, {"method": "sgld"}, {"method": "sgld", "init": "lasso"}]
)
@pytest.mark.parametrize(
    ("simulate", "estimator"),
    [(simulate_linear, SpikeSlabRegressor), (simulate_logistic, SpikeSlabClassifier)],
)
def test_the_papers_signals_are_found(simulate, estimator, options):
    X, y, coef = simulate(seed=0)
    fit = estimator(n_chains=1, random_state=0, **options).fit(X, y)
    np.testing.assert_array_equal(fit.support_, coef != 0)


def test_algorithm_2_as_printed_admits_noise_on_a_linear_model():
    X, y, _ = simulate_linear(100, 200, seed=0)

    def size(**options):
        fit = SpikeSlabRegressor(
            method="async", screen=20, n_iter=400, n_chains=1, random_state=0, **PAPER, **options
        )
        return fit.fit(X, y).inclusion_probability_.sum()

    assert size() < 15 < size(holdout=True) < 100 < size(holdout=True, boost=True)
