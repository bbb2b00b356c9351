"""What `sample` achieves with no tuning, on problems whose truth is known."""

import copy
import re

import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import LassoCV, LogisticRegression
from torch import nn

from sparse_sgld import Posterior, SparseSGLD, likelihoods, metrics, sample
from tests.helpers import assert_same

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:steps=.* leaves")
X = torch.randn(2200, 10, generator=torch.Generator().manual_seed(0))
NOISE = torch.randn(2200, generator=torch.Generator().manual_seed(1))


def network(outputs):
    return nn.Sequential(nn.Linear(10, 64), nn.ReLU(), nn.Linear(64, outputs))


def trained(model, x, y, loss=F.cross_entropy, steps=200):
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(steps):
        optimizer.step(lambda: (optimizer.zero_grad(), loss(model(x), y).backward()))
    return model


def said(posterior):
    return " ".join(posterior.summary(X[:9]).split())


def test_a_network_that_has_memorised_noisy_labels_is_forked_warm_and_comes_near_the_truth():
    y = (X[:, 0] + NOISE > 0).long()
    model, truth = trained(network(2), X[:200], y[:200]), torch.special.ndtr(X[200:, 0])
    posterior = sample(model, (X[:200], y[:200]), 0.1, seed=0)
    probabilities = posterior.predict_proba(X[200:])
    ours, its = ((p[:, 1] - truth).abs().mean() for p in (probabilities, model(X[200:]).softmax(1)))
    assert ours < 0.6 * its
    assert len(posterior) == 48
    assert "forks" in said(posterior)
    assert "ran warm" in said(posterior)


def test_clean_labels_stay_cold():
    x = X + 3 * X.sign() * (torch.arange(10) == 0)
    y = (x[:, 0] > 0).long()
    posterior = sample(network(2), (x[:200], y[:200]), 0.1, steps=900, chains=2, seed=0)
    assert metrics.nll(posterior.predict_proba(x[200:]), y[200:]) < 0.01
    assert len(posterior) == 2
    assert "ran cold" in said(posterior)


@pytest.mark.parametrize("is_trained", [False, True])
def test_a_regressions_intervals_cover_in_the_users_units(is_trained):
    y, model = 5000 + 300 * (X[:, 0].abs() + 0.3 * NOISE), network(1)
    if is_trained:
        trained(model, X[:400], (y[:400, None] - 5000) / 300, F.mse_loss)
        model[2].weight.data.mul_(300), model[2].bias.data.mul_(300).add_(5000)
    posterior = sample(model, (X[:400], y[:400]), 0.1, steps=1000, chains=2, seed=0)
    _, lower, upper = (values[:, 0] for values in posterior.predict_interval(X[400:])[:3])
    assert ((lower < y[400:]) & (y[400:] < upper)).float().mean() == pytest.approx(0.95, abs=0.035)
    assert (upper - lower).mean() == pytest.approx(2 * 1.96 * 90, rel=0.2)
    assert (posterior.load_sample(0, model)(X)[:, 0] - y).std() < 130
    assert ("forks" in said(posterior)) == is_trained


def test_a_noise_that_the_user_has_fixed_stays_as_it_is():
    noise = likelihoods.Gaussian().requires_grad_(False)
    noise.log_std.fill_(4)
    before, y = copy.deepcopy(noise), 1000 * X[:200, 0]
    posterior = sample(nn.Linear(10, 1), (X[:200], y), 1, likelihood=noise, steps=600, chains=1)
    interval = posterior.predict_interval(torch.zeros(1, 10))
    assert float(interval.upper - interval.lower) == pytest.approx(2 * 1.96 * 54.6, rel=0.1)
    assert_same(noise, before)


@pytest.mark.parametrize("has_head", [False, True])
def test_a_pretrained_body_keeps_what_the_rows_cannot_teach_again(has_head):
    y = (X[:, 0] * X[:, 1] > 0).long()
    model = trained(network(2), X[:2000], y[:2000])
    if not has_head:
        model[2].reset_parameters()
    told = {"pretrained": model[0].parameters()} if has_head else {}
    posterior = sample(model, (X[:24], y[:24]), 0.5, steps=400, chains=2, seed=0, **told)
    assert metrics.accuracy(posterior.predict_proba(X[2000:]), y[2000:]) > 0.75


def test_going_on_from_a_sample_is_faster_than_starting_anew():
    y, quick = (X[:, 0] * X[:, 1] > 0).long(), {"chains": 1, "seed": 0, "temperature": 0.001}
    earlier = sample(network(2), (X[:400], y[:400]), 0.1, steps=500, **quick)
    models = earlier.load_sample(0, network(2)), network(2)
    again, anew = (sample(x, (X[:800], y[:800]), 0.1, steps=60, **quick) for x in models)
    losses = [metrics.nll(each.predict_proba(X[800:]), y[800:]) for each in (again, anew)]
    assert losses[0] < 0.7 * losses[1]


def test_the_scores_stand_beside_the_given_models_and_a_constants():
    y, rows = 1000 + 10 * (X[:, :1] + NOISE[:, None]), slice(400, None)
    model = nn.Linear(10, 1)
    model.weight.data, model.bias.data = 10 * torch.eye(1, 10), torch.tensor([1000.0])
    held = X[rows], y[rows]
    posterior = sample(model, (X[:400], y[:400]), 0.5, validation=held, steps=500, chains=1, seed=0)
    errors = posterior.predict(held[0]).mean(0), model(held[0]).detach(), held[1].mean()
    ours, its, constants = (f"{(x - held[1]).square().mean().sqrt():.4g}" for x in errors)
    table = f"RMSE NLL this posterior {ours} .* the given model {its} a constant {constants} "
    assert re.match(f"validation rows {table}", said(posterior))
    assert re.match(table, " ".join(posterior.summary(*held).split()))


def test_a_result_that_is_worse_than_both_raises_and_one_that_learned_nothing_says_so_first():
    data, quick = (X[:300], X[:300, 0]), {"steps": 200, "chains": 1, "seed": 0}
    with pytest.raises(RuntimeError, match="clearly worse than both") as caught:
        sample(network(1), data, 0.3, validation=(X[300:], -X[300:, 0]), **quick)
    assert len(caught.value.posterior)
    with pytest.warns(RuntimeWarning, match="learned nothing"):
        posterior = sample(
            network(1), (X[:300], NOISE[:300]), 0.3, validation=(X, NOISE.flip(0)), **quick
        )
    assert said(posterior).startswith("The posterior has learned nothing")


def test_on_a_few_hundred_noisy_labels_it_is_as_good_as_a_logistic_regression():
    x = torch.randn(2300, 30)
    y = torch.bernoulli((x.sum(1) / 30**0.5).sigmoid()).long()
    model = nn.Sequential(nn.Linear(30, 64), nn.ReLU(), nn.Linear(64, 2))
    ours = sample(model, (x[:300], y[:300]), 0.1, steps=1500, chains=2, seed=0).predict_proba(
        x[300:]
    )
    its = torch.tensor(LogisticRegression().fit(x[:300], y[:300]).predict_proba(x[300:]))
    assert metrics.nll(ours, y[300:]) < min(metrics.nll(its, y[300:]) + 0.01, 0.68)


@pytest.mark.parametrize("way", ["sample", "the paper's loop"])
def test_five_effects_among_2000_columns_are_found_from_200_rows(way):
    x, effects = torch.randn(1200, 2000), torch.tensor([2, -2, 1.5, -1.5, 1])
    y, model = x[:, :5] @ effects + torch.randn(1200), nn.Linear(2000, 1)
    if way == "sample":
        posterior = sample(model, (x[:200], y[:200]), 0.005, chains=1, seed=0)
    else:
        noise, options = likelihoods.Gaussian(), {"screen": 100, "boost": False, "init": "empty"}
        sampler = SparseSGLD(model, 0.2, 200, seed=0, likelihood=noise, **options)
        posterior = Posterior(model, sampler, burn_in=1000, thin=10)
        for _ in range(2000):
            sampler.step(lambda: (sampler.zero_grad(), noise(model(x[:200]), y[:200]).backward()))
            posterior.collect()
    assert (posterior.inclusion_probability()["weight"][0, :5] > 0.5).all()
    lasso = torch.tensor(LassoCV(cv=3, eps=0.02).fit(x[:200], y[:200]).predict(x[200:]))
    assert (posterior.predict(x[200:]).mean(0)[:, 0] - y[200:]).norm() < (lasso - y[200:]).norm()
