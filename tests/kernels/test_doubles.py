"""The compiled functions and random numbers in float64, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import stats

from sparse_sgld._kernels.jit import compiled
from sparse_sgld._kernels.jit.doubles import Random, exp, gamma, log, normal, uniform
from sparse_sgld._kernels.jit.library import struct_at
from sparse_sgld._kernels.jit.structs import Reals, Struct

COUNT = 20_000


class Job(Struct):
    given: Reals
    results: Reals
    random: Random


def _all(address):
    job = struct_at(address, Job)
    for i in range(COUNT):
        job.results[i] = exp(job.given[i])
        job.results[COUNT + i] = log(job.results[i])
        job.results[2 * COUNT + i] = uniform(job.random)
        job.results[3 * COUNT + i] = normal(job.random)
        job.results[4 * COUNT + i] = gamma(job.random, 0.5)
        job.results[5 * COUNT + i] = gamma(job.random, 7.0)


@pytest.fixture(scope="module")
def job():
    given = np.sinh(np.linspace(-7.2, 7.2, COUNT))
    job = Job(given=given, results=np.zeros((6, COUNT)), random=Random(state=1))
    compiled(_all, 8)(job.address)
    return job


def test_exp_and_log_are_right_to_rounding(job):
    np.testing.assert_allclose(job.results[0], np.exp(job.given), rtol=2e-15)
    np.testing.assert_allclose(job.results[1], np.log(job.results[0]), rtol=2e-15)


def test_draws_have_their_distributions(job):
    laws = stats.uniform, stats.norm, stats.gamma(0.5), stats.gamma(7)
    for draws, law in zip(job.results[2:], laws, strict=True):
        assert stats.kstest(draws, law.cdf).pvalue > 0.001
