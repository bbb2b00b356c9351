"""The Langevin step, against torch's optimizers and a closed form."""

import copy

import pytest
import torch

from sparse_sgld import SparseSGLD
from tests.helpers import backward, mlp


def follows(reference_class, reference_options, options, device):
    model = mlp().to(device)
    twin = copy.deepcopy(model)
    groups = [{"params": model.parameters(), "sparse": False}]
    sampler = SparseSGLD(groups, 0.02, 100, temperature=0, slab_precision=3, **options)
    reference = reference_class(twin.parameters(), 0.02, weight_decay=0.03, **reference_options)
    for step in range(40):
        for network, optimizer in ((model, sampler), (twin, reference)):
            backward(network, step)
            optimizer.step()
    torch.testing.assert_close(model.state_dict(), twin.state_dict(), atol=2e-5, rtol=0)


@pytest.mark.parametrize("momentum", [0.0, 0.9])
def test_cold_and_dense_it_is_sgd(momentum, device):
    follows(torch.optim.SGD, {"momentum": momentum}, {"momentum": momentum}, device)


def test_preconditioned_it_is_adam_without_momentum(device):
    follows(torch.optim.Adam, {"betas": (0.0, 0.999)}, {"precondition": True}, device)


KERNELS = {
    "plain": {},
    "tempered": {"temperature": 0.25},
    "momentum": {"momentum": 0.6},
    "preconditioned": {"precondition": True},
    "preconditioned momentum": {"precondition": True, "momentum": 0.6},
}


@pytest.mark.parametrize("batch_size", [25, 50])
@pytest.mark.parametrize("lr", [0.015, 0.03])
@pytest.mark.parametrize("kernel", KERNELS)
def test_it_samples_a_gaussian_posterior(kernel, lr, batch_size):
    """Many independent means of unit-variance data, each with a N(0, 1/50) prior."""
    n, slab, options = 50, 50.0, KERNELS[kernel]
    data = 1 + 0.5 * torch.randn(n, 1)
    mean, variance = float(data.sum()) / (n + slab), options.get("temperature", 1) / (n + slab)
    theta = torch.nn.Parameter(mean + variance**0.5 * torch.randn(2000))
    if options.get("precondition"):
        lr *= 0.2  # h is near 5 here
    elif options.get("momentum"):
        lr *= 0.4
    if options.get("temperature"):
        lr *= 0.5  # the minibatch's own noise does not cool
    sampler = SparseSGLD([theta], lr, n, slab_precision=slab, seed=0, **options)
    if options.get("precondition"):
        # As after a long burn-in: until then the preconditioner still follows the weight.
        moment = torch.full_like(theta.detach(), 4 * variance)
        sampler.state[theta].update(moment=moment, moment_mass=torch.ones_like(moment))
    # Every coordinate has batches of its own, so that their errors average out.
    means = data[torch.rand(5000, n).argsort(1)[:, :batch_size], 0].mean(1)
    draws = []
    for step in range(500):
        theta.grad = theta.detach() - means[torch.randint(5000, (2000,))]
        sampler.step()
        if step >= 250 and step % 25 == 0:
            draws.append(theta.detach().clone())
    draws = torch.stack(draws)
    assert float(draws.mean()) == pytest.approx(mean, abs=0.06 * variance**0.5)
    # Monte Carlo error is 2%, and the finite step and the minibatch add up to 5%.
    assert float(draws.var()) == pytest.approx(variance, rel=0.1)


def test_a_weight_that_is_switched_on_starts_afresh(device):
    theta = torch.nn.Parameter(torch.zeros(20, 20, device=device))
    sampler = SparseSGLD(
        [theta],
        0.01,
        100,
        momentum=0.9,
        precondition=True,
        u=0,
        spike_precision=1,
        screen=0.5,
        seed=0,
    )
    for _ in range(5):
        before = sampler.mask(theta)
        theta.grad = torch.full_like(theta, 1e-3)
        sampler.step()
    born = ~before[sampler.mask(theta)]
    assert born.any()
    for name in ("velocity", "moment", "moment_mass"):
        assert torch.equal(sampler.state[theta][name] == 0, born)
