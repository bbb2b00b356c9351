"""The counter-based generator, against the laws that it claims."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sparse_sgld._rules import draws
from sparse_sgld._rules.draws import key_of_step

SIZE = 200_000


def words(seed=0, step=0, tensor=0, purpose=draws.NOISE, size=SIZE):
    return draws.bits(torch.arange(size), *draws.stream(*key_of_step(seed, step), tensor, purpose))


def screened(seed, step, tensor, size, count):
    key = draws.stream(*key_of_step(seed, step), torch.tensor(tensor), draws.SCREEN)
    length = -(-(size << draws.FRACTION) // count)
    positions = draws.chosen(
        torch.arange(count + 1), count, length, draws.shift_of(length, *key), *key
    )
    return positions[(positions >= 0) & (positions < size)]


def draws_of(seed, step, tensor, size, count):
    """All that a step draws for one tensor."""
    noise, spike, coin = (
        words(seed, step, tensor, purpose, size)
        for purpose in (draws.NOISE, draws.SPIKE, draws.COIN)
    )
    return {
        "screened": screened(seed, step, tensor, size, count).numpy(),
        "z": draws.normal(noise).double().numpy(),
        "spike": draws.normal(spike).double().numpy(),
        "uniform": (1 - draws.uniform(coin).double().numpy()) / 2,
    }


@pytest.mark.parametrize(("kind", "law"), [("normal", stats.norm), ("logistic", stats.logistic)])
def test_the_draws_have_their_laws_far_into_the_tails(kind, law):
    assert stats.kstest(getattr(draws, kind)(words()), law.cdf).pvalue > 0.01
    edges = torch.tensor([0, 2**8, 2**16, 2**24, 2**31, 2**32 - 1])
    expected = law.ppf(((edges >> 8).double() + 0.5) / 2**24)
    np.testing.assert_allclose(getattr(draws, kind)(edges), expected, rtol=3e-4, atol=1e-7)


def assert_independent(first, second):
    for shift in (0, 14, 28):  # four of the low, the middle and the high bits
        cells = ((first >> shift) & 15) * 16 + ((second >> shift) & 15)
        assert 1e-4 < stats.chisquare(cells.bincount(minlength=256)).pvalue < 1 - 1e-4
    assert abs(np.corrcoef(draws.normal(first), draws.normal(second))[0, 1]) < 4 / len(first) ** 0.5


@pytest.mark.parametrize("lag", [1, 2, 3, 16, 784, 4096, 2**16])
def test_neighbours_are_independent(lag):
    drawn = words(size=SIZE + lag)
    assert_independent(drawn[:-lag], drawn[lag:])


@pytest.mark.parametrize(
    "other", [{"seed": 1}, {"step": 1}, {"tensor": 1}, {"purpose": draws.COIN}]
)
def test_seeds_steps_tensors_and_purposes_are_independent(other):
    assert_independent(words(), words(**other))
    assert_independent(words()[1:], words(**other)[:-1])


def test_one_weight_walks_like_brownian_motion():
    steps = draws.normal(torch.stack([words(step=step, size=4000) for step in range(400)]))
    assert float(steps.sum(0).var()) == pytest.approx(400, rel=0.08)
    assert float(steps.sum(1).var()) == pytest.approx(4000, rel=0.25)


@given(st.integers(1, 2**31), st.integers(1, 300), st.integers(0, 10**6))
def test_a_tensor_screens_its_count_of_distinct_weights(size, count, step):
    for own in (size, size % 400 + 1):
        positions = screened(0, step, 0, own, min(count, own))
        assert len(positions) == min(count, own)
        assert all(a < b for a, b in itertools.pairwise(positions.tolist()))


@pytest.mark.parametrize("count", [1, 7])
def test_every_weight_is_screened_equally_often(count):
    seen = torch.cat([screened(0, step, 0, 10, count) for step in range(2000)])
    np.testing.assert_allclose(seen.bincount() / 2000, count / 10, atol=0.04)
