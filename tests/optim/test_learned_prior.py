"""`slab_precision="learn"`, against quadrature and the Gamma distribution."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

from sparse_sgld import SparseSGLD

SHAPE = RATE = 0.1  # as docs/method.md states them


@pytest.mark.parametrize("temperature", [1, 0.4])
def test_it_samples_the_hierarchical_posterior(temperature):
    """Each weight is the mean of n points of unit variance. Given λ, all else is Gaussian."""
    n, data = 4, np.array([1.2, -0.4, 0.9, 0.1, -1.5, 0.6])
    log_precision = np.linspace(-8, 8, 4001)
    precision, noise = np.exp(log_precision), temperature / n
    evidence = stats.norm.pdf(data[:, None], 0, np.sqrt(1 / precision + noise)).prod(0)
    weight = evidence * stats.gamma.pdf(precision, SHAPE, scale=1 / RATE) * precision
    weight /= weight.sum()
    mean_log, shrunk = weight @ log_precision, weight @ (1 / (1 + precision * noise))
    spread_log = np.sqrt(weight @ (log_precision - mean_log) ** 2)

    target = torch.tensor(data).float()
    copies = [nn.Parameter(target.clone()) for _ in range(20)]
    sampler = SparseSGLD(
        copies, 0.02, n, momentum=0.8, temperature=temperature, slab_precision="learn", seed=0
    )
    logs, factors = [], []
    for step in range(1200):
        thetas = torch.stack(copies).detach()
        for theta, gradient in zip(copies, thetas - target, strict=True):
            theta.grad = gradient
        sampler.step()
        if step > 100 and step % 10 == 0:
            logs += np.log(sampler.param_groups[0]["learned_precision"]).tolist()
            factors.append(float(thetas.mean(0) @ target / (target @ target)))
    # There are about 1,000 independent draws.
    assert np.mean(logs) == pytest.approx(mean_log, abs=0.1)
    assert np.std(logs) == pytest.approx(spread_log, rel=0.1)
    assert np.mean(factors) == pytest.approx(shrunk, abs=0.02)


def test_only_active_weights_count(device):
    weights = torch.zeros(10, 100, device=device)
    weights[0, :8] = 0.5
    copies = [nn.Parameter(weights.clone()) for _ in range(200)]
    options = {"u": 5, "spike_precision": 1e6, "init": "nonzero", "screen": 1}
    sampler = SparseSGLD(copies, 0, 10, slab_precision="learn", **options)
    for theta in copies:
        theta.grad = torch.zeros_like(theta)
    for _ in range(10):
        sampler.step()
    truth = stats.gamma(SHAPE + 8 / 2, scale=1 / (RATE + 8 * 0.25 / 2))
    assert stats.kstest(sampler.param_groups[0]["learned_precision"], truth.cdf).pvalue > 0.01


def test_small_weights_still_go_first_when_the_slab_is_narrower_than_the_spike():
    theta = nn.Parameter(torch.linspace(0.001, 0.05, 2000).view(40, 50))
    sampler = SparseSGLD([theta], 0, 50, slab_precision="learn", density=0.5, density_steps=200)
    theta.grad = torch.zeros_like(theta)
    for _ in range(200):
        sampler.step()
    assert sampler.param_groups[0]["learned_precision"][0] > 50
    assert sampler.mask(theta)[-10:].sum() > 2 * sampler.mask(theta)[:10].sum()
