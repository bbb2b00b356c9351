"""The coupling bound and the variational baseline."""

import numpy as np
import pytest

from sparse_sgld.datasets import simulate_linear, simulate_logistic
from sparse_sgld.regression import mean_field, meeting_times, mixing_time, total_variation_bound


def test_the_bound_is_the_papers_formula():
    np.testing.assert_array_equal(
        total_variation_bound([11, 35], 10, [0, 1, 5, 25]), [2, 1.5, 1, 0]
    )
    assert mixing_time([11, 35], 10, 0.5) == 15
    assert mixing_time([11, np.inf], 10) == np.inf


@pytest.mark.parametrize("method", ["exact", "async"])
def test_meeting_times_follow_their_known_law(method):
    """One overwhelming signal among four columns, of which one is screened at a time.

    It enters when it is screened and its spike value has the right sign: chance 1/8.
    """
    X, y, _ = simulate_linear(400, 4, signals=1, magnitude=(500, 500), seed=0)
    X = np.linalg.qr(X)[0] * 20
    y = 500 * X[:, 0]
    times = meeting_times(X, y, method=method, lag=100, replications=150, screen=1, u=20, seed=0)
    assert np.mean(times - 101) == pytest.approx(8, abs=1.8)


@pytest.mark.parametrize(
    ("simulate", "likelihood"), [(simulate_linear, "linear"), (simulate_logistic, "logistic")]
)
def test_mean_field_finds_the_signals(simulate, likelihood):
    X, y, coef = simulate(400, 100, signals=4, seed=0)
    fit = mean_field(
        X, y, likelihood=likelihood, tolerance=1e-3 if likelihood == "linear" else 0.0025, seed=0
    )
    np.testing.assert_array_equal(fit.inclusion_probability > 0.5, coef != 0)
    if likelihood == "linear":
        active = X[:, coef != 0]
        precision = active.T @ active + np.eye(4)
        np.testing.assert_allclose(
            fit.coef[coef != 0], np.linalg.solve(precision, active.T @ y), atol=0.08
        )
        np.testing.assert_allclose(fit.std[coef != 0], np.diag(precision) ** -0.5, rtol=0.1)
