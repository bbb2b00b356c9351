"""`Posterior.linearize`."""

import pytest
import torch
from torch import nn

from sparse_sgld import Posterior, SparseSGLD, likelihoods
from sparse_sgld.posterior import linearization, summaries
from tests.helpers import FIXTURES, assert_same, mlp
from tests.posterior.test_module import REAL, X, posterior_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
close = torch.testing.assert_close


def one_sample(model, log_std=-1.0):
    noise = likelihoods.Gaussian()
    noise.log_std.data.fill_(log_std)
    sampler = SparseSGLD(model, 0, 9, likelihood=noise, init="nonzero", u=0, screen=1, seed=0)
    posterior = Posterior(model, sampler)
    noise.log_std.grad = torch.zeros(())
    sampler.step()
    posterior.collect()
    return posterior, sampler


@pytest.mark.parametrize("rows", [3, 60])
def test_for_a_linear_model_it_is_bayesian_linear_regression(rows, monkeypatch):
    monkeypatch.setattr(linearization, "MOST_IN_CHUNK", 70)
    monkeypatch.setattr(linearization, "LEAST_EIGENVALUE", 1e-9)
    model, far = (
        nn.Linear(10, 1, bias=False),
        torch.randn(9, 10) * torch.logspace(0, 1.5, 9)[:, None],
    )
    model.weight.data[0, 6:] = 0
    posterior = one_sample(model)[0]
    outputs = posterior.predict(far)
    posterior.linearize(X[:rows], batch_size=25)

    prior = linearization.PRIOR_WIDTH**2 * model.weight.detach()[0, :6].square().mean()
    noise, known, new = torch.tensor(-2.0).exp(), X[:rows, :6], far[:, :6]
    covariance = torch.linalg.inv(known.T @ known / noise + torch.eye(6) / prior)
    beyond = ((new @ covariance * new).sum(1) - 2 * noise).clamp(min=0)
    truth = torch.distributions.Normal(outputs[0, :, 0], (beyond + noise).sqrt())
    assert beyond.any()
    close(
        posterior.predict_interval(far, 0.9).upper[:, 0],
        truth.icdf(torch.tensor(0.95)),
        atol=1e-4,
        rtol=1e-4,
    )
    close(posterior.log_likelihood(far, far[:, 0]), truth.log_prob(far[:, 0]), atol=1e-4, rtol=1e-4)
    close(posterior.to_module()(far)["std"][:, 0], truth.stddev)
    given = posterior.predict_interval(far, 0.9, noise_std=float(noise.sqrt()))
    close(given.upper, posterior.predict_interval(far, 0.9).upper)
    assert_same(posterior.predict(far), outputs)


@pytest.mark.parametrize("case", ["gaussian", "heteroscedastic"])
def test_it_widens_conformal_intervals_and_is_saved_but_not_merged_or_exported(
    case, tmp_path, monkeypatch
):
    monkeypatch.setattr(summaries, "ALREADY_SAMPLED", 0)  # the noise is still large
    fitted, y = posterior_of(case), REAL if case == "gaussian" else REAL[:, 0]
    with pytest.raises(RuntimeError, match="comes before calibrate"):
        fitted.linearize(X)
    posterior = Posterior.merge([fitted])
    assert "only near the training data" in " ".join(posterior.summary(X).split())
    posterior.linearize(X[:3]).calibrate(X, y).save(tmp_path / "p")
    interval, module = posterior.predict_interval(X, 0.8), posterior.to_module(0.8)
    assert ((interval.lower <= y) & (y <= interval.upper)).float().mean() == pytest.approx(
        0.81, abs=0.02
    )
    assert not torch.allclose(interval.upper, fitted.predict_interval(X, 0.8).upper)
    close(Posterior.load(tmp_path / "p", fitted._samples.model).predict_interval(X, 0.8), interval)
    close(module(X)["upper"], interval.upper)
    assert "is linearised" not in Posterior.merge([posterior]).summary(X)
    with pytest.raises(NotImplementedError, match="linearised posterior"):
        torch.export.export(module, (X,), strict=False)


def test_a_new_sample_outdates_it():
    posterior, sampler = one_sample(mlp(), -3.0)
    plain = posterior.predict_interval(X).upper
    assert (posterior.linearize(X[:5]).predict_interval(X).upper[5:] > plain[5:]).any()
    sampler.step()
    posterior.collect()
    with pytest.warns(RuntimeWarning, match="linearisation is stale"):
        close(posterior.predict_interval(X).upper, plain)


def test_a_large_network_keeps_to_its_last_layers_and_says_so(monkeypatch):
    posterior = one_sample(mlp())[0]
    monkeypatch.setattr(linearization, "MOST_WEIGHTS", 80)
    with pytest.warns(RuntimeWarning, match=r"only from 2\.weight on"):
        posterior.linearize(X)
    monkeypatch.setattr(linearization, "MOST_WEIGHTS", 50)
    with pytest.raises(ValueError, match="the last layer alone"):
        posterior.linearize(X)


def test_other_likelihoods_and_bad_rows_are_refused():
    with pytest.raises(TypeError, match="Gaussian"):
        posterior_of("student").linearize(X)
    with pytest.raises(ValueError, match="finite"):
        one_sample(mlp())[0].linearize(X.log())


def test_format_5_opens_with_it():
    posterior = Posterior.load(FIXTURES / "posterior_v5_linearized.safetensors", mlp())
    expected = torch.load(FIXTURES / "posterior_v5_linearized.pt")
    close(posterior.predict_interval(expected["x"]).upper, expected["upper"])
