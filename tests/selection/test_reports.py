"""Credible sets, Monte Carlo error, and the warning of a prior that hides columns."""

import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from sparse_sgld.datasets import simulate_linear
from sparse_sgld.regression import SpikeSlabRegressor
from tests.selection.truth import linear_inclusion


def copies():
    """One signal is in columns 0, 4 and 5 alike, and one in column 1 alone."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 40))
    X[:, 4], X[:, 5] = X[:, 0], -X[:, 0]
    return X, X[:, 0] + X[:, 1] + rng.standard_normal(200)


def test_copies_of_a_column_make_one_credible_set():
    fit = SpikeSlabRegressor(random_state=0).fit(*copies())
    alone, shared = fit.credible_sets()
    assert (alone.names, sorted(shared.columns)) == (["x1"], [0, 4, 5])
    assert (shared.probability, shared.min_correlation) == pytest.approx((1, 1))
    assert [len(found.columns) for found in fit.credible_sets(0.5)] == [1, 2]
    assert fit.summary()["credible_set"][["x1", "x0", "x4", "x2"]].tolist() == [0, 1, 1, -1]
    texts = [text.get_text() for text in fit.plot_inclusion().axes[0].texts]
    assert texts == ["set 0: 1.00", "set 1: 1.00"]


def test_credible_sets_hold_a_true_column_as_often_as_they_say():
    holds = []
    for seed in range(40):
        X, y, coef = simulate_linear(
            250, 60, correlation=0.97, signals=2, magnitude=(0.3, 0.6), seed=seed
        )
        fit = SpikeSlabRegressor(prior="learn", n_iter=300, n_chains=2, n_jobs=1, random_state=0)
        with warnings.catch_warnings(action="ignore"):
            sets = fit.fit(X, y).credible_sets(0.8)
        holds += [coef[found.columns].any() for found in sets]
        assert all(found.probability >= 0.8 and found.min_correlation >= 0.5 for found in sets)
    assert len(holds) > 40
    assert 0.75 < np.mean(holds) < 0.97


def test_the_standard_error_is_the_size_of_the_true_error():
    X, y, _ = simulate_linear(50, 8, correlation=0.9, signals=3, magnitude=(0.3, 0.6), seed=1)
    truth, scores = linear_inclusion(X, y, u=0.7), []
    for seed in range(12):
        fit = SpikeSlabRegressor(u=0.7, n_iter=400, n_jobs=1, random_state=seed).fit(X, y)
        summary = fit.summary().sort_index()
        scores += list((summary["inclusion_probability"] - truth) / summary["mc_error"])
    assert 0.6 < np.std(scores) < 1.3
    assert summary["r_hat"].max() < 1.05
    assert summary["ess"].min() > 100


@pytest.mark.filterwarnings("ignore:the chains disagree")
def test_chains_that_are_stuck_apart_have_a_large_error():
    X, y = copies()
    fit = SpikeSlabRegressor(plain=True, n_chains=8, n_iter=200, random_state=0).fit(X, y)
    row = fit.summary().loc["x0"]
    assert row["mc_error"] > 0.1
    assert row["r_hat"] > 1.5


def test_the_remedy_brings_together_chains_that_more_iterations_do_not():
    X, y, _ = simulate_linear(30, 10, seed=0)
    with pytest.warns(ConvergenceWarning, match='chains disagree.*prior="learn"'):
        SpikeSlabRegressor(prior="fixed", n_iter=16_000, random_state=0).fit(X, y)
    fit = SpikeSlabRegressor(prior="learn", random_state=0).fit(X, y)
    assert fit.chain_inclusion_probability_.min() > 0.9


def test_many_moderate_effects_are_found_by_default_and_not_by_the_papers_prior():
    X, y, coef = simulate_linear(100, 40, signals=15, magnitude=(0.35, 0.5), seed=0)
    fixed = SpikeSlabRegressor(prior="fixed", random_state=0).fit(X, y)
    with warnings.catch_warnings(action="error"):
        learned = SpikeSlabRegressor(random_state=0).fit(X, y)
        SpikeSlabRegressor(random_state=0).fit(*copies())
    assert fixed.support_.sum() < 8
    assert learned.support_[coef != 0].sum() >= 13
