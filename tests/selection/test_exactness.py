"""The samplers against enumeration, quadrature and their own promised coverage."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from sparse_sgld.datasets import simulate_linear, simulate_logistic
from sparse_sgld.regression import SpikeSlabClassifier, SpikeSlabRegressor
from tests.selection.truth import cancelling, linear_inclusion, logistic_inclusion

PAPER = {"standardize": False, "fit_intercept": False, "noise_variance": 1.0}
LONG = {"plain": True, "n_iter": 100_000}


@pytest.mark.parametrize(
    ("model", "options"),
    [
        *itertools.product([{}, PAPER], [{}, {"n_temperatures": 3}, LONG]),
        ({}, {**LONG, "refit": "mala", "n_chains": 16}),
    ],
)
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
    fit = SpikeSlabClassifier(prior="fixed", random_state=0, **options).fit(X, y)
    np.testing.assert_allclose(fit.inclusion_probability_, logistic_inclusion(X, y), atol=0.02)


BOTH = pytest.mark.parametrize(
    ("estimator", "exactly", "p"),
    [(SpikeSlabRegressor, linear_inclusion, 7), (SpikeSlabClassifier, logistic_inclusion, 4)],
)


def ambiguous(estimator, p):
    simulate = simulate_linear if estimator is SpikeSlabRegressor else simulate_logistic
    return simulate(70, p, correlation=0.8, signals=2, magnitude=(0.4, 0.7), seed=4)[:2]


@BOTH
@pytest.mark.parametrize("options", [{}, {"n_temperatures": 3}, {"screen": 2, "n_iter": 12_000}])
def test_the_learned_prior_is_sampled_exactly(options, estimator, exactly, p):
    X, y = ambiguous(estimator, p)
    truth = exactly(X, y, learn=True)
    assert np.abs(truth - exactly(X, y)).max() > 0.1
    fit = estimator(prior="learn", random_state=0, **options).fit(X, y)
    np.testing.assert_allclose(fit.inclusion_probability_, truth, atol=0.02)


@BOTH
@pytest.mark.parametrize("prior", ["fixed", "learn"])
def test_groups_are_sampled_exactly(prior, estimator, exactly, p):
    (X, y), groups = ambiguous(estimator, p), np.array([0, 1, 2, 0, 3, 3, 3][:p])
    fit = estimator(prior=prior, groups=groups, random_state=0).fit(X, y)
    truth = exactly(X, y, learn=prior == "learn", groups=groups)
    np.testing.assert_allclose(fit.inclusion_probability_, truth, atol=0.02)


@BOTH
def test_a_weight_counts_its_row_so_many_times(estimator, exactly, p):
    (X, y), weights = ambiguous(estimator, p), np.arange(70) % 4
    fit = estimator(prior="learn", random_state=0).fit(X, y, sample_weight=weights)
    truth = exactly(X.repeat(weights, 0), y.repeat(weights), learn=True)
    np.testing.assert_allclose(fit.inclusion_probability_, truth, atol=0.02)


@BOTH
@pytest.mark.parametrize("size", [2, 3])
def test_columns_that_enter_only_together_are_sampled_exactly(size, estimator, exactly, p):
    """Single flips almost never join the empty model and the true one, which are both likely."""
    X, y, true = cancelling("linear" if p == 7 else "logistic", size, 0.9, p, 0)
    X, y = X[:250], y[:250].astype(float)
    u = brentq(lambda u: exactly(X, y, u=u)[true].min() - 0.5, 4, 24, xtol=0.2)
    truth = exactly(X, y, u=u)
    assert 0.2 < truth[true].min() < 0.8
    # The linear pair mixes slowest: its Monte Carlo error is 0.045 after 20,000 iterations.
    fit = estimator(u=u, n_iter=300_000 if (size, p) == (2, 7) else 20_000, random_state=0).fit(
        X, y
    )
    np.testing.assert_allclose(fit.inclusion_probability_, truth, atol=0.04)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize(
    ("kind", "estimator"), [("linear", SpikeSlabRegressor), ("logistic", SpikeSlabClassifier)]
)
def test_every_chain_finds_columns_whose_effects_cancel_in_a_wide_table(kind, estimator, size):
    X, y, true = cancelling(kind, size, 0.9, 1500, 1)
    fit = estimator(n_iter=1000, random_state=0).fit(X, y)
    assert fit.chain_inclusion_probability_[:, true].min() > 0.75


def test_with_many_rows_the_first_draws_are_already_at_the_mode():
    X, _, coef = simulate_logistic(30_000, 4, signals=3, magnitude=(2, 3), seed=0)
    y = np.random.default_rng(0).random(len(X)) < expit(X @ coef - 3)
    fit = SpikeSlabClassifier(n_iter=300, n_chains=2, random_state=0).fit(X, y)
    best = LogisticRegression().fit(X, y).coef_[0]
    assert np.abs(fit.coef_draws_.toarray() - best).max() < 0.2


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
    X, y, _ = simulate_linear(250, 300, signals=5, seed=0)

    def size(**options):
        fit = SpikeSlabRegressor(
            method="async", screen=30, n_iter=600, n_chains=1, random_state=0, **PAPER, **options
        )
        return fit.fit(X, y).inclusion_probability_.sum()

    assert size() < 10 < size(holdout=True) < 30 < size(holdout=True, boost=True)
