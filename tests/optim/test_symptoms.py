"""Mistakes that would otherwise pass in silence."""

import copy
import re

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from sparse_sgld import Posterior, SparseSGLD, likelihoods
from sparse_sgld.optim import reports
from tests.helpers import STRICT, batch, mlp, train

pytestmark = STRICT
ADAM = {"betas": (0.9, 0.999), "density": 0.5}
CALL = r"sparse_sgld\.sample\(model, loader, density=0\.\d\)"


def steps_on(loss, sampler, steps):
    for step in range(steps):
        sampler.zero_grad()
        loss(*batch(step)).backward()
        sampler.step()


@pytest.mark.parametrize("reduction", ["mean", "sum"])
@pytest.mark.parametrize("kind", ["classes", "squares", "pixels"])
def test_a_summed_loss_warns_and_a_mean_does_not(kind, reduction, recwarn):
    model = mlp()
    losses = {
        "classes": lambda x, y: F.cross_entropy(model(x), y, reduction=reduction),
        "squares": lambda x, _: F.mse_loss(model(x), x[:, :3], reduction=reduction),
        "pixels": lambda x, _: F.binary_cross_entropy_with_logits(
            model(x.repeat(4, 1)), torch.zeros(64, 3), reduction=reduction
        ),
    }
    steps_on(losses[kind], SparseSGLD(model, 1e-3, 100, total_steps=10, **ADAM), 10)
    assert any("summed loss" in str(x.message) for x in recwarn) == (reduction == "sum")


@pytest.mark.parametrize("last", ["LayerNorm", "RMSNorm", "Linear"])
@pytest.mark.parametrize("is_head_first", [False, True])  # as when it is tied to an embedding
def test_large_gradients_before_a_head_with_no_bias_are_no_summed_loss(
    last, is_head_first, recwarn
):
    is_norm = last != "Linear"
    body = nn.Sequential(nn.Linear(10, 8), getattr(nn, last)(*[8] * (2 - is_norm)))
    head = nn.Linear(8, 3, bias=False)
    nn.init.normal_(head.weight, std=300)
    model = nn.ModuleList([head, body] if is_head_first and is_norm else [body, head])
    sampler = SparseSGLD(model, 1e-3, 100, total_steps=10, **ADAM)
    steps_on(lambda x, y: F.cross_entropy(head(body(x)), y), sampler, 10)
    assert body[1].weight.grad.abs().max() > 10
    assert not any("summed loss" in str(x.message) for x in recwarn)


def test_a_dead_network_is_named_in_the_run_and_in_the_summary():
    model = nn.Sequential(nn.Linear(10, 8), nn.ReLU(), nn.Linear(8, 3))
    nn.init.constant_(model[0].bias, -100).requires_grad_(False)
    sampler = SparseSGLD(model, 0.01, 100, density=0.9, total_steps=200)
    posterior = Posterior(model, sampler)
    with pytest.warns(RuntimeWarning, match=r"dead: no gradient reaches 0\.weight.*Lower lr"):
        train(model, sampler, 200)
    summary = " ".join(posterior.summary(batch()[0]).split())
    assert "the network is dead" in summary
    assert "cycles" not in summary


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("used", "density", "warns"), [(5, 0.08, False), (100, 0.08, True), (100, 0.15, False)]
)
def test_rows_that_are_erased_only_for_lack_of_room_and_are_then_named(
    used, density, warns, sparse, recwarn
):
    table = nn.Embedding(100, 8, sparse=sparse)
    sampler = SparseSGLD(table, 0.3, 100, betas=(0.9, 0.999), density=density, total_steps=60)
    steps_on(lambda *_: (table(torch.arange(used)) - 5).square().mean(), sampler, 60)
    erased = int((table.weight[:used] == 0).all(1).sum())
    assert bool(erased) == warns
    assert any("rows of weight have data" in str(x.message) for x in recwarn) == warns


@pytest.mark.parametrize("changed", [{"num_data": 7}, {"total_steps": 99}, {"density": 0.3}])
def test_a_loaded_state_names_the_argument_that_it_overrides(changed):
    given = {"num_data": 100, "total_steps": 20, "density": 0.5}
    saved = SparseSGLD(mlp(), 0.1, **given).state_dict()
    SparseSGLD(mlp(), 0.1, **given).load_state_dict(saved)
    ((name, value),) = changed.items()
    with pytest.warns(RuntimeWarning, match=f"{name}={given[name]}, and not.*{name}={value}"):
        SparseSGLD(mlp(), 0.1, **given | changed).load_state_dict(saved)


@pytest.mark.parametrize(("name", "owner"), [("rho", "Adadelta"), ("alpha", "RMSprop")])
def test_another_optimizers_option_is_named(name, owner):
    with pytest.raises(TypeError, match=f"{name} is an option of {owner}.*{CALL}"):
        SparseSGLD(mlp(), 0.1, 100, **{name: 0.9})
    with pytest.warns(RuntimeWarning, match=f"{name} is an option of {owner}"):
        SparseSGLD([{"params": mlp().parameters(), name: 0.9}], 0.1, 100)
    with pytest.raises(TypeError, match="unexpected keyword argument 'densty'"):
        SparseSGLD.auto(mlp(), 100, 0.1, densty=0.1)


@pytest.mark.parametrize("pause", [25, 60])
def test_a_resumed_run_whose_samples_were_not_saved_is_told(pause):
    model, plan = mlp(), {"total_steps": 60, "cycles": 3, **ADAM}
    first, second = (SparseSGLD(model, 0.01, 100, **plan) for _ in range(2))
    train(model, first, pause)
    posterior = Posterior(model, second)
    second.load_state_dict(first.state_dict())
    with pytest.warns(RuntimeWarning, match=rf"{pause // 20} of the run's.*posterior\.state_dict"):
        posterior.predict(batch()[0])
    with pytest.warns(RuntimeWarning, match=r"posterior\.state_dict"):
        train(model, second, 1)


@pytest.mark.parametrize("likelihood", [None, likelihoods.Gaussian()])
def test_a_summary_vouches_for_a_regression_only_with_a_likelihood(likelihood):
    model, loss = nn.Linear(10, 1), likelihood or F.mse_loss
    sampler = SparseSGLD.auto(model, 100, 0.9, likelihood=likelihood, total_steps=40, cycles=2)
    posterior = Posterior(model, sampler)
    steps_on(lambda x, _: loss(model(x), x[:, :1]), sampler, 40)
    x = batch()[0]
    assert ("gives no intervals" in posterior.summary(x, x[:, :1])) == (likelihood is None)


def test_every_dead_end_gives_the_call_of_sample():
    model, x = mlp(), batch()[0]
    sampler = SparseSGLD(model, 0.01, 100, total_steps=60, **ADAM)
    posterior, best = Posterior(model, sampler), copy.deepcopy(model.state_dict())
    train(model, sampler, 20)  # it stops early
    assert re.search(CALL, " ".join(posterior.summary(x).split()))
    with pytest.warns(RuntimeWarning, match=f"short of its density.*{CALL}"):
        reports._warn_at_exit()

    train(model, sampler, 40)
    posterior.load_sample(0, model)
    sampler.density(), reports._warn_at_exit()  # another sample is as sparse

    model.load_state_dict(best)  # it restores a dense checkpoint
    for ask in (sampler.density, reports._warn_at_exit):
        with pytest.warns(RuntimeWarning, match=f"170 more weights.*{CALL}"):
            ask()
    assert "more weights" in " ".join(sampler.summary().split())
