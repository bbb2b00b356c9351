"""The compiled functions and random numbers in float64, against NumPy and SciPy."""

import numba
import numpy as np
import pytest
from scipy import stats

from sparse_sgld.selection.linear.loops.numerics import exp, gamma, log, normal, uniform

GIVEN = np.sinh(np.linspace(-7.2, 7.2, 20_000))


@pytest.fixture(scope="module")
def results():
    @numba.njit
    def compute(given, work):
        return [
            (exp(x), log(exp(x)), uniform(work), normal(work), gamma(work, 0.5), gamma(work, 7.0))
            for x in given
        ]

    return np.array(compute(GIVEN, np.ones(1, [("random", "u8")])[0])).T


def test_exp_and_log_are_right_to_rounding(results):
    np.testing.assert_allclose(results[0], np.exp(GIVEN), rtol=2e-15)
    np.testing.assert_allclose(results[1], np.log(results[0]), rtol=2e-15)


def test_draws_have_their_distributions(results):
    laws = stats.uniform, stats.norm, stats.gamma(0.5), stats.gamma(7)
    for draws, law in zip(results[2:], laws, strict=True):
        assert stats.kstest(draws, law.cdf).pvalue > 0.001
