import math

import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import minimize_scalar
from torch import nn

from sparse_sgld import Posterior, SparseSGLD, likelihoods, metrics
from sparse_sgld.posterior import calibration
from sparse_sgld.posterior.calibration import _of_many_classes
from tests.helpers import assert_same


def posterior_of(outputs, likelihood=None, last=None):
    """Three samples that pass their inputs on, each a little differently."""
    model = nn.Sequential(nn.Linear(outputs, outputs), last or nn.Identity())
    params = [*model.parameters(), *(likelihood.parameters() if likelihood else ())]
    sampler = SparseSGLD([{"params": params, "sparse": False}], 0.0, 10)
    posterior = Posterior(model, sampler, likelihood=likelihood)

    def sample():
        model[0].weight.data = torch.eye(outputs) + 0.05 * torch.randn(outputs, outputs)
        model[0].bias.data, model[0].bias.grad = torch.zeros(2, outputs)
        sampler.step()
        posterior.collect()

    for _ in range(3):
        sample()
    return posterior, sample


def overconfident(rows, classes=4):
    logits = 2 * torch.randn(rows, classes)
    return 3 * logits, torch.distributions.Categorical(logits=logits).sample()


def test_the_scale_is_the_one_that_minimises_the_held_out_loss():
    (posterior, _), (x, y) = posterior_of(4), overconfident(3000)
    outputs = posterior.predict(x)

    def loss(scale):
        return metrics.nll((scale * outputs).softmax(-1).mean(0), y)

    best = minimize_scalar(loss, bounds=(0.05, 3))
    assert "calibration" not in posterior.summary(x)
    posterior.calibrate(torch.utils.data.DataLoader(list(zip(x, y, strict=True)), 700))
    assert metrics.nll(posterior.predict_proba(x), y) == pytest.approx(best.fun, abs=2e-3)
    assert -posterior.log_likelihood(x, y).mean() == pytest.approx(best.fun, abs=2e-3)
    assert best.x == pytest.approx(1 / 3, abs=0.03)
    assert "3,000 held-out rows; logits times 0.3" in posterior.summary(x)
    assert_same(posterior.predict(x), outputs)


def test_a_final_softmax_is_scaled_like_its_logits():
    x, y, results = *overconfident(300), []
    for last in (None, nn.Softmax(1)):
        torch.manual_seed(1)
        results.append(posterior_of(4, last=last)[0].calibrate(x, y).predict_proba(x))
    torch.testing.assert_close(*results, atol=1e-4, rtol=0)


def classes(likelihood):
    def covered(posterior, x, y):
        sets = posterior.predict_set(x, 0.8)
        return sets.gather(-1, y.long().reshape(*sets.shape[:-1], 1))

    if likelihood == "one logit":
        return posterior_of(1)[0], lambda x: torch.bernoulli((x / 3).sigmoid()), 1, covered
    if likelihood == "labels":
        posterior = posterior_of(3, likelihoods.Bernoulli())[0]
        return posterior, lambda x: torch.bernoulli((x / 3).sigmoid()), 3, covered
    return posterior_of(4)[0], lambda x: (x + 3 * torch.randn_like(x)).argmax(1), 4, covered


def real(likelihood):
    def covered(posterior, x, y):
        _, lower, upper, includes_noise = posterior.predict_interval(x, 0.8)
        assert includes_noise
        return (lower <= y) & (y <= upper)

    posterior = posterior_of(1, likelihood and likelihood())[0]
    if likelihood is likelihoods.Poisson:
        return posterior, lambda x: torch.poisson((x + torch.randn_like(x)).exp()), 1, covered
    return posterior, lambda x: x + x * torch.randn_like(x).exp(), 1, covered


@pytest.mark.parametrize(
    ("kind", "likelihood"),
    [
        *((classes, name) for name in ("classes", "one logit", "labels")),
        *((real, each) for each in (None, likelihoods.Gaussian, likelihoods.Poisson)),
    ],
)
def test_a_wrong_model_still_covers_at_its_level(kind, likelihood, monkeypatch):
    """With 14 rows the coverage is 12/15, and without the finite-sample rank it would be 11/15."""
    monkeypatch.setattr(calibration, "LOG_POWERS", [-1.0, 0.0, 1.0])  # a coarser scale is quicker
    (posterior, target, width, covered), shares = kind(likelihood), []
    for _ in range(200):
        x = torch.randn(114, width)
        y = target(x)
        shares.append(covered(posterior.calibrate(x[:14], y[:14]), x[14:], y[14:]).float().mean())
    error = torch.stack(shares).std() / math.sqrt(len(shares))
    most = 0.83 if likelihood == "labels" else 0.8  # a row's labels count as one
    assert 0.8 - 3.5 * error < torch.stack(shares).mean() < most + 3.5 * error + 0.01


def test_the_noise_is_scaled_and_sets_take_classes_from_any_dimension():
    posterior, x = posterior_of(1, likelihoods.Gaussian())[0], torch.randn(4000, 1)
    y = x + 3 * torch.randn_like(x)
    posterior.calibrate(x, y)
    expected = -math.log(3) - math.log(2 * math.pi * math.e) / 2
    assert posterior.log_likelihood(x, y).mean() == pytest.approx(expected, abs=0.04)
    with pytest.raises(TypeError, match="predict_interval"):
        posterior.predict_set(x)

    posterior, x = posterior_of(5, likelihoods.Categorical(1))[0], torch.randn(400, 3, 5)
    y = (x + torch.randn_like(x)).argmax(1)
    y[:, 0] = -100
    sets = posterior.calibrate(x, y).predict_set(x, 0.9)
    assert sets[:, 1:].gather(2, y[:, 1:, None]).float().mean() == pytest.approx(0.902, abs=0.002)


def test_it_is_saved_and_later_samples_make_it_stale(tmp_path):
    (posterior, sample), (x, y) = posterior_of(4), overconfident(50)
    with pytest.raises(RuntimeError, match="needs calibrate"):
        posterior.predict_set(x)
    posterior.calibrate(x, y).save(tmp_path / "p")
    loaded = Posterior.load(tmp_path / "p", nn.Sequential(nn.Linear(4, 4)))
    assert_same(loaded.predict_set(x), posterior.predict_set(x))
    assert_same(loaded.predict_proba(x), posterior.predict_proba(x))
    with pytest.raises(ValueError, match=r"level=0\.99 needs 99 held-out rows.*given 50"):
        posterior.predict_set(x, 0.99)
    sample()
    loaded.load_state_dict(posterior.state_dict())
    for stale in (posterior, loaded):
        assert "stale" in stale.summary(x)
        with pytest.raises(RuntimeError, match="stale"):
            stale.predict_set(x)
        with pytest.warns(RuntimeWarning, match="stale"):
            torch.testing.assert_close(stale.predict_proba(x), stale.predict(x).softmax(2).mean(0))
    assert posterior.calibrate(x, y).predict_set(x).shape == (50, 4)


def test_a_few_rows_that_are_all_right_do_not_make_it_certain():
    posterior, x = posterior_of(4)[0], torch.eye(4).repeat(2, 1)
    assert posterior.calibrate(x, x.argmax(1)).predict_proba(x).max() < 0.99
    with pytest.raises(ValueError, match="not finite"):
        posterior.calibrate(x * math.nan, x.argmax(1))
    with pytest.raises(ValueError, match="needs targets"):
        posterior.calibrate(x)


@pytest.mark.parametrize("likelihood", [None, likelihoods.Bernoulli()])
def test_a_shift_undoes_balanced_classes_and_is_in_the_modules_state(likelihood, tmp_path):
    posterior, logits = posterior_of(3, likelihood)[0], 2 * torch.randn(4000, 3)
    truth = logits * torch.tensor([1, 1, 0.3 if likelihood else 1]) - torch.tensor([0, 3, 1])
    truth = truth.sigmoid() if likelihood else truth.softmax(1)
    y = torch.bernoulli(truth) if likelihood else F.one_hot(torch.multinomial(truth, 1)[:, 0])
    other = posterior.calibrate(logits, y.flip(0)).to_module(0.9)
    posterior.calibrate(logits, y).save(tmp_path / "p")
    found = Posterior.load(tmp_path / "p", nn.Sequential(nn.Linear(3, 3))).predict_proba(logits)
    assert (found - truth).abs().mean() < 0.02
    other.load_state_dict(posterior.to_module(0.9).state_dict())
    torch.testing.assert_close(other(logits)["probabilities"], found)
    assert torch.equal(other(logits)["set"], posterior.predict_set(logits, 0.9))


def test_many_classes_on_few_rows_are_not_shifted_by_chance():
    (posterior, _), (x, y) = posterior_of(300), overconfident(600, 300)
    assert posterior.calibrate(x, y)._samples.calibration.shifts.abs().max() < 0.5


def test_each_output_gets_its_own_scale_and_coverage():
    posterior, x = posterior_of(2, likelihoods.Gaussian())[0], torch.randn(3000, 2)
    noise = torch.tensor([0.5, 6])
    y = x + noise * torch.randn_like(x)
    _, lower, upper, _ = posterior.calibrate(x[:1500], y[:1500]).predict_interval(x, 0.9)
    close = torch.testing.assert_close
    close(
        ((lower < y) & (y < upper))[1500:].float().mean(0),
        torch.tensor([0.9] * 2),
        atol=0.04,
        rtol=0,
    )
    close(posterior.to_module()(x)["std"].mean(0), noise, rtol=0.07, atol=0)
    expected = -noise.log().sum() - math.log(2 * math.pi * math.e)
    assert posterior.log_likelihood(x, y).mean() == pytest.approx(float(expected), abs=0.06)


@pytest.mark.parametrize("size", [0.1, 3, 30])
def test_the_densities_of_many_classes_are_all_but_exact(size):
    logits, labels = size * torch.randn(5, 3, 4000), torch.randint(4000, (5, 3))
    logits[0, 0, labels[0, 0] - 1], labels[1, 1], powers = -torch.inf, -100, [0.25, 1.0, 4.0]
    exact = [likelihoods.Categorical().log_density(x * logits, labels) for x in powers]
    found = _of_many_classes(logits, labels, powers)
    torch.testing.assert_close(found, torch.stack(exact), atol=0.05, rtol=1e-4)
