"""`Posterior.summary`, and the warnings that go with it."""

import re

import pytest
import torch
from torch import nn

from sparse_sgld import Posterior, SparseSGLD, likelihoods, metrics
from sparse_sgld.posterior import report
from tests.helpers import FIXTURES, STRICT, Run, batch, mlp

pytestmark = STRICT


def words(posterior, x):
    return " ".join(posterior.summary(x).split())


@pytest.mark.parametrize("momentum", [0, 0.8])
@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.parametrize("added", [0, 2])
def test_the_measured_temperature_is_that_of_the_weights(added, precondition, momentum):
    """In a quadratic well the variance tells T, whether it comes from noise or from gradients."""
    n, lr, model = 100, 0.01 if precondition else 0.02, nn.Linear(4000, 1, bias=False)
    options = {"momentum": momentum, "precondition": precondition, "slab_precision": 1e-6}
    sampler = SparseSGLD([{"params": model.weight, "sparse": False}], lr, n, **options)
    posterior = Posterior(model, sampler, burn_in=250, thin=25)
    stiffness = 5 if added and precondition else 1  # or it would take long to settle
    for _ in range(300):
        shaken = (2 * added * (1 - momentum) / (lr * n)) ** 0.5 * (1 + 2 * precondition)
        model.weight.grad = stiffness * model.weight.detach() + shaken * torch.randn(1, 4000)
        sampler.step()
        posterior.collect()
    text = words(posterior, torch.randn(2, 4000))
    measured = report.temperatures(posterior._samples.items)[1]
    assert measured == pytest.approx(stiffness * n * float(model.weight.detach().var()), rel=0.15)
    assert ("too hot" in text and "Lower lr" in text) if added else "temperature" not in text


def test_with_labels_it_begins_with_the_scores_and_a_sound_run_has_no_findings():
    posterior, (x, y) = Run(temperature=0.001, steps=200).on(200).posterior, batch()
    chances, _, information = posterior.uncertainty(x)
    shares = y.bincount() / len(y)
    table, facts = posterior.summary(x, y).split("\n\n")
    assert table.split() == [
        "accuracy", "NLL",
        "this", "posterior", f"{metrics.accuracy(chances, y):.1%}",
        f"{metrics.nll(chances, y):.4g}",
        "a", "constant", f"{shares.max():.1%}", f"{-shares.xlogy(shares).sum():.4g}",
    ]  # fmt: skip
    assert facts == posterior.summary(x)
    assert f"information of {information.mean():.2g} nats" in facts
    assert "learned nothing" in posterior.summary(x, (y + 1) % 3)


def test_a_cold_regression_warns_of_narrow_intervals():
    model, likelihood, x = nn.Linear(2, 1), likelihoods.Gaussian(), torch.randn(30, 2)
    sampler = SparseSGLD([*model.parameters(), *likelihood.parameters()], 0.1, 30, temperature=0.01)
    posterior = Posterior(model, sampler, likelihood=likelihood)
    for _ in range(5):
        sampler.zero_grad()
        likelihood(model(x), x[:, 0]).backward()
        sampler.step()
        posterior.collect()
    with pytest.warns(RuntimeWarning, match="too narrow.*temperature=1"):
        posterior.predict_interval(x)
    deviation = posterior.predict(x).var(0, correction=0).mean().sqrt()
    assert re.search(f"deviation of {deviation:.3g} .*too narrow", words(posterior, x))


def test_a_file_of_format_1_has_a_summary():
    posterior = Posterior.load(FIXTURES / "posterior_v1.safetensors", mlp())
    assert "Call linearize(x)" in words(posterior, batch()[0])


@pytest.mark.parametrize("last", [nn.Sigmoid(), nn.Softmax(-1)])
def test_a_final_sigmoid_or_softmax_is_not_applied_twice(last):
    model = nn.Sequential(nn.Linear(10, 1 if isinstance(last, nn.Sigmoid) else 3), last)
    sampler, x = SparseSGLD(model.parameters(), 0.0, 10, u=0), 9 * batch()[0]
    posterior = Posterior(model, sampler)
    sampler.step(lambda: model(x).sum().backward())
    posterior.collect()
    expected = model(x).detach()
    torch.testing.assert_close(posterior.predict_proba(x)[:, -expected.shape[1] :], expected)
    model.append(nn.Identity())  # as if `forward` called the function
    if isinstance(last, nn.Sigmoid):
        with pytest.warns(RuntimeWarning, match="between 0 and 1"):
            posterior.predict_proba(x.repeat(2, 1))
