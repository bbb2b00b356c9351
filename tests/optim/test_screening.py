"""Screening, against a naive transcription of the paper and against known answers."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from sparse_sgld import SparseSGLD
from sparse_sgld._rules.budget import screen_count
from sparse_sgld.datasets import simulate_linear, simulate_logistic
from sparse_sgld.models import LinearRegression, LogisticRegression
from tests.kernels.test_draws import draws_of

N, P, U, RHO_0, RHO_1, GAMMA = 30, 40, 0.2, 20.0, 2.0, 2e-3


def algorithm_3(delta, theta, x, y, screened, z, spike, uniform, holdout, boost):
    """One iteration for logistic regression, line by line."""

    def gradient(at):
        return N / len(x) * x.T @ (y - 1 / (1 + np.exp(-x @ at)))

    first = gradient(theta * delta)
    moved = theta + GAMMA * (-RHO_1 * theta + first) + math.sqrt(2 * GAMMA) * z
    theta = np.where(delta, moved, spike / math.sqrt(RHO_0))
    vartheta = delta.copy()
    vartheta[screened] = False
    G = gradient(theta * vartheta) if holdout else first
    a = U * math.log(P) + math.log(RHO_0 / RHO_1) / 2
    delta = delta.copy()
    for j in screened:
        exponent = a + (RHO_1 - RHO_0) * theta[j] ** 2 / 2 - theta[j] * G[j]
        delta[j] = uniform[j] < 1 / (1 + math.exp(exponent - boost * (theta[j] * G[j]) ** 2 / 2))
    return delta, theta


@pytest.mark.parametrize("boost", [True, False])
@pytest.mark.parametrize("screening", ["holdout", "current"])
def test_a_step_is_algorithm_3(screening, boost, layout):
    rng = np.random.default_rng(0)
    model = LogisticRegression(P).double()
    weight = model.linear.weight
    sampler = SparseSGLD(
        model.parameters(), GAMMA * N, N, u=U, slab_precision=RHO_1, spike_precision=RHO_0,
        screen=8, screening=screening, boost=boost, seed=5,
    )  # fmt: skip
    delta, theta, flips = np.ones(P, bool), weight.detach().numpy()[0].copy(), []
    for step in range(40):
        x, y = rng.standard_normal((10, P)), rng.integers(2, size=10).astype(float)
        given = draws_of(seed=5, step=step, tensor=0, size=P, count=8)

        def closure(x=x, y=y):
            model.zero_grad()
            F.binary_cross_entropy_with_logits(model(torch.tensor(x)), torch.tensor(y)).backward()

        sampler.step(closure)
        before = delta
        delta, theta = algorithm_3(
            delta, theta, x, y, **given, holdout=screening == "holdout", boost=boost
        )
        flips += list(delta[delta != before])
        np.testing.assert_array_equal(sampler.mask(weight)[0], delta)
        np.testing.assert_allclose(weight.detach()[0], theta * delta, atol=1e-6)
    assert min(flips.count(True), flips.count(False)) > 10


def test_without_data_it_samples_the_prior_on_switches(device):
    theta = torch.nn.Parameter(torch.randn(100, 100, device=device) / 3)
    sampler = SparseSGLD(
        [theta], 0.002, 1, u=0.2, slab_precision=9, spike_precision=16, screen=0.3, seed=0
    )
    for _ in range(150):
        theta.grad = torch.zeros_like(theta)
        sampler.step()
    odds = 10_000**-0.2
    assert sampler.density() == pytest.approx(odds / (1 + odds), abs=0.012)


@pytest.mark.parametrize(
    ("screen", "size", "count"), [(0.07, 100, 7), (0.02, 10, 1), (1.0, 9, 9), (1, 9, 1), (50, 9, 9)]
)
def test_a_float_is_a_fraction_and_an_int_a_count(screen, size, count):
    assert screen_count(screen, size) == count


@pytest.mark.parametrize("kind", ["linear", "logistic"])
def test_the_regression_modules_recover_the_papers_signals(kind):
    simulate, model, loss, options = {
        "linear": (
            simulate_linear,
            LinearRegression(1000),
            lambda a, b: F.mse_loss(a, b) / 2,
            {"lr": 0.2, "boost": False},
        ),
        "logistic": (
            simulate_logistic,
            LogisticRegression(1000),
            F.binary_cross_entropy_with_logits,
            {"lr": 1.0},
        ),
    }[kind]
    X, y, coef = (torch.tensor(array, dtype=torch.float32) for array in simulate(seed=0))
    sampler = SparseSGLD(
        model.parameters(), num_data=500, screen=100, init="empty", seed=0, **options
    )
    draws = []
    for _ in range(1200):
        sampler.zero_grad()
        loss(model(X), y).backward()
        sampler.step()
        draws.append(model.linear.weight.detach()[0].clone())
    draws = torch.stack(draws[-300:])
    assert torch.equal((draws != 0).float().mean(0) > 0.5, coef != 0)
    assert torch.equal(draws.mean(0).sign()[coef != 0], coef.sign()[coef != 0])
    if kind == "linear":
        assert (draws.mean(0) - coef).norm() < 0.02 * coef.norm()
