import copy
import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from sparse_sgld import SparseSGLD, Units, _fingerprints, _kernels, likelihoods
from sparse_sgld._chain import store
from tests.finetuning.models import LABELS, TOKENS, Mixed, finetuned, sampler_for, train
from tests.helpers import FIXTURES, assert_same, backward, batch, mlp, through_file

X = np.array([[1.0, 0.6, 0.0], [0.2, 1.0, -0.5], [-1.0, 0.0, 1.0], [0.9, 0.8, 0.7]])
Y, CENTER, COPIES = np.array([1.9, -1.4, 3.2, 5.3]), np.array([1.5, -2.0, 4.0]), 1500
SLAB = 2.0


def draws_of_regression(steps, device, **options):
    """Each row of the parameter is a chain of its own, on the same linear regression."""
    theta = nn.Parameter(torch.tensor(CENTER, device=device).float().repeat(COPIES, 1))
    x, y = (torch.tensor(values, device=device).float() for values in (X, Y))
    options |= {"prior_center": "initial", "slab_precision": SLAB, "seed": 0}
    sampler, draws = (
        SparseSGLD([{"params": [theta], **options.pop("group")}], 0.06, 4, **options),
        [],
    )
    for step in range(steps):
        theta.grad = (theta.detach() @ x.T - y) @ x / 4
        sampler.step()
        if step >= steps // 2 and step % 25 == 0:
            draws.append(theta.detach().cpu().clone())
    return torch.cat(draws).double().numpy()


def test_a_dense_tensor_has_the_closed_form_posterior(fast_device):
    draws = draws_of_regression(260, fast_device, group={"sparse": False})
    covariance = np.linalg.inv(X.T @ X + SLAB * np.eye(3))
    np.testing.assert_allclose(draws.mean(0), covariance @ (X.T @ Y + SLAB * CENTER), atol=0.04)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.03)


def test_the_switches_agree_with_enumeration(fast_device):
    odds, rest = 0.5, Y - X @ CENTER
    models, weights, means = np.array([*itertools.product([0, 1], repeat=3)]), [], []
    for model in models:
        spread = np.eye(4) + (X * model) @ X.T / SLAB
        evidence = np.exp(-rest @ np.linalg.solve(spread, rest) / 2) / np.linalg.det(spread) ** 0.5
        weights.append(evidence * odds ** model.sum())
        means.append(CENTER + (X * model).T @ np.linalg.solve(spread, rest) / SLAB)
    weights = np.array(weights) / sum(weights)
    options = {"u": -math.log(odds) / math.log(3 * COPIES), "screen": 1.0, "boost": False}
    draws = draws_of_regression(500, fast_device, group={}, spike_precision=300, **options)
    np.testing.assert_allclose((draws != CENTER).mean(0), weights @ models, atol=0.04)
    np.testing.assert_allclose(draws.mean(0), weights @ np.array(means), atol=0.04)
    assert np.ptp(weights @ models) > 0.15


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_only_the_budget_ever_differs_and_the_rest_is_bit_for_bit(dtype, device):
    model = Mixed().to(device, dtype)
    base, names = copy.deepcopy(model), list(model.state_dict())
    sampler, ever = sampler_for(model, screen=0.3, spike_precision=1e4), 0
    for _ in range(20):
        train(model, sampler, 1)
        assert sampler.density() <= 0.25
        for parameter, before in zip(model.parameters(), base.parameters(), strict=True):
            rest = ~sampler.mask(parameter)
            assert torch.equal(parameter[rest].view(torch.int16), before[rest].view(torch.int16))
        ever |= sampler.mask(model.conv.weight)
    assert (ever & ~sampler.mask(model.conv.weight)).sum() > 20  # these have returned
    assert (model.conv.weight != base.conv.weight).any()
    assert (model.tied.weight != base.tied.weight).any()
    assert list(model.state_dict()) == names
    assert (model(TOKENS.to(device)).argmax(1).cpu() == LABELS).float().mean() > 0.8


@pytest.mark.parametrize(
    ("pause", "dtype"), [(0, torch.float32), (4, torch.bfloat16), (17, torch.float32)]
)
def test_it_resumes_bit_for_bit(pause, dtype, device):
    unbroken = finetuned(Mixed().to(device, dtype))[0]
    paused, sampler, _ = finetuned(Mixed().to(device, dtype), pause)
    weights, state = through_file((paused.state_dict(), sampler.state_dict()))
    resumed = Mixed(5).to(device, dtype)
    fresh = sampler_for(resumed, seed=9)
    fresh.load_state_dict(state)
    resumed.load_state_dict(weights)
    for model, optimizer in (copy.deepcopy((paused, sampler)), (resumed, fresh)):
        train(model, optimizer, 20 - pause)
        assert_same(model, unbroken)


def test_format_5_goes_on():
    saved, model = torch.load(FIXTURES / "sampler_v5.pt", weights_only=True), Mixed(5)
    sampler = sampler_for(model)
    model.load_state_dict(saved["model"])
    sampler.load_state_dict(saved["sampler"])
    assert_same(sampler.state_dict()["state"], saved["sampler"]["state"])
    train(model, sampler, 9)
    rest = ~sampler.mask(model.conv.weight)
    assert_same(model.conv.weight[rest], saved["base"]["conv.weight"][rest])


def test_many_parts_make_the_chain_of_one(monkeypatch):
    expected = finetuned(steps=5)[0]
    monkeypatch.setattr(_kernels, "choose", lambda *_: _kernels.Reference)
    monkeypatch.setattr(store, "LEAST_IN_PART", 1)
    model, sampler, _ = finetuned(steps=5)
    assert len(sampler._run.chain.store.parts) > 2
    for ours, theirs in ((model.conv, expected.conv), (model.embedding, expected.embedding)):
        torch.testing.assert_close(ours.weight, theirs.weight, atol=1e-4, rtol=0)


def test_the_center_is_the_weights_at_the_first_step():
    model = Mixed(5)
    sampler = sampler_for(model)
    model.load_state_dict(Mixed().state_dict())
    train(model, sampler, 20)
    torch.testing.assert_close(model.state_dict(), finetuned()[0].state_dict(), atol=1e-3, rtol=0)


def test_state_is_kept_for_the_changed_weights_alone(device):
    model = nn.Linear(500, 400).to(device)
    sampler = SparseSGLD.finetune(model.parameters(), 100, 0.01, total_steps=10)
    sizes = [len(str(sampler.state_dict()))]
    model(torch.randn(5, 500, device=device)).square().mean().backward()
    sampler.step()
    entries = sampler.state_dict()["state"].values()
    sizes.append(sum(getattr(x, "nbytes", 0) for entry in entries for x in entry.values()))
    assert max(sizes) < 0.3 * model.weight.numel()
    assert sampler.density() == 0.01


@pytest.mark.parametrize(
    "edit",
    [
        lambda model: model.conv.weight.detach().mul_(0.9),
        lambda model: model.conv.weight.data.add_(1e-3),
        lambda model: model.conv.load_state_dict(Mixed(5).conv.state_dict()),
    ],
)
def test_weights_that_change_outside_are_named(edit):
    model, sampler, _ = finetuned(steps=3)
    model.load_state_dict(copy.deepcopy(model.state_dict()))  # the same values do no harm
    train(model, sampler, 1)
    edit(model)
    with pytest.raises(RuntimeError, match=r"conv\.weight has changed outside the sampler"):
        train(model, sampler, 1)


@pytest.mark.parametrize(("layer", "part"), [(0, slice(None)), (2, 1), (2, 2)])
def test_a_write_to_weights_that_are_all_active_is_named_too(layer, part):
    model = mlp()
    sampler = SparseSGLD(model.parameters(), 0.05, 16, prior_center="initial", density=0.3)
    sampler.step(lambda: backward(model))
    assert sampler.mask(model[layer].bias).all()
    model[layer].bias.data[part] *= 0.5
    message = rf"parameter {layer + 1} of group 0.* has changed outside"
    with pytest.raises(RuntimeError, match=message):
        sampler.step()


def test_a_restart_keeps_the_change_on_average():
    weight = nn.Parameter(torch.zeros(200, 200))
    sampler, totals = SparseSGLD.finetune([weight], 9, 0.2, total_steps=30, cycles=2), []
    for _ in range(25):
        weight.grad = -torch.ones(200, 200)
        sampler.step()
        totals.append((float(weight.detach().sum()), sampler.density()))
    assert totals[-1][1] == pytest.approx(0.7 * totals[-2][1], rel=0.03)
    assert totals[-1][0] == pytest.approx(totals[-2][0], rel=0.04)


def test_a_restart_treats_each_tensor_by_its_kind():
    model = mlp()
    groups = [{"params": model[0].parameters(), "prior_center": "initial"}]
    groups += [{"params": [model[2].weight], "sparse": True}, {"params": [model[2].bias]}]
    sampler = SparseSGLD(groups, 0.05, 16, density=0.15, total_steps=40, cycles=2, seed=0)
    sizes = []
    for step in range(40):
        sampler.step(lambda step=step: backward(model, step))
        sizes.append([int(sampler.mask(model[i].weight).sum()) for i in (0, 2)])
    changed, new = np.transpose(sizes)
    assert new[20:].max() == model[2].weight.numel() > new[20:].min()
    assert changed.max() < model[0].weight.numel() / 2
    assert sampler.density() <= 0.15


def test_one_weight_that_changes_unseen_is_found_at_the_next_sample():
    model, sampler, posterior = finetuned(steps=3)
    row, column = (~sampler.mask(model.embedding.weight)).nonzero()[-1]
    model.embedding.weight.data[row, column] = 7.0
    with pytest.raises(RuntimeError, match=r"embedding\.weight has changed outside"):
        train(model, sampler, 17)
    assert not len(posterior)


def test_a_gradient_that_is_not_finite_changes_nothing(device):
    model = mlp().to(device)
    sampler, before = SparseSGLD.finetune(model.parameters(), 16, 0.2), copy.deepcopy(model)
    backward(model)
    model[0].weight.grad.fill_(math.nan)
    with pytest.raises(FloatingPointError):
        [sampler.step() for _ in range(101)]
    assert_same(model, before)


def test_mistakes_are_refused():
    model = Mixed()
    with pytest.raises(ValueError, match=r"new holds a tensor of shape \(3, 40\).*not among"):
        sampler_for(model, new=Mixed().head.parameters())
    with pytest.raises(TypeError, match="new must hold tensors"):
        sampler_for(model, new=model.head)
    with pytest.raises(ValueError, match=r"new and dense tensors alone hold.*density above 0\.\d"):
        sampler_for(model, density=0.05)
    with pytest.raises(ValueError, match="prior_center"):
        SparseSGLD(model.parameters(), 0.1, 9, prior_center="pretrained")
    with pytest.raises(ValueError, match="not the model"):
        sampler_for(model).use_sparse_kernels(model)
    small = mlp()
    with pytest.raises(ValueError, match="give one of the two"):
        SparseSGLD.finetune(small.parameters(), 9, 0.5, units=Units(small, batch()[0]))


def test_groups_may_differ_in_their_center(device):
    model = mlp().to(device)
    base = copy.deepcopy(model)
    groups = [{"params": model[0].parameters(), "prior_center": "initial"}]
    groups.append({"params": model[2].parameters(), "sparse": True})
    sampler = SparseSGLD(groups, 0.05, 16, density=0.15, density_steps=5, screen=0.2, seed=0)
    for step in range(8):
        sampler.step(lambda step=step: backward(model, step))
    assert sampler.density() == 50 / 339
    assert_same(*(x[0].weight[~sampler.mask(model[0].weight)] for x in (model, base)))
    assert not model[2].weight[~sampler.mask(model[2].weight)].any()


def test_a_regressions_noise_is_new_without_being_named():
    noise = likelihoods.Gaussian()
    sampler = SparseSGLD.finetune([*mlp().parameters(), *noise.parameters()], 16, 0.2)
    assert sampler.param_groups[0]["prior_center"] == ["initial"] * 4 + ["zero"]


def test_pretrained_says_what_auto_would_guess_wrongly():
    def kept(form):
        model = mlp()
        params, options = model.parameters(), {"total_steps": 10, "cycles": 2}
        if form == "group":
            params = [{"params": model[0].parameters(), "pretrained": True}]
            params.append({"params": model[2].parameters()})
        elif form:
            options["pretrained"] = model[0].parameters() if form == "tensors" else True
        sampler = SparseSGLD.auto(params, 16, 1.0, **options)
        for step in range(6):
            before = [model[i].weight.clone() for i in (0, 2)]
            sampler.step(lambda step=step: backward(model, step))
        return [
            bool((model[i].weight - x).abs().max() < 0.1)
            for i, x in zip((0, 2), before, strict=True)
        ]

    assert kept(None) == [False, False]  # a restart disturbs what is not pretrained
    assert kept("group") == kept("tensors") == [True, False]
    assert kept("all") == [True, True]


@given(st.integers(1, 5000), st.data())
def test_a_fingerprint_adds_up_over_shards_and_sees_one_bit(size, data):
    values, cut = torch.randn(size).bfloat16(), data.draw(st.integers(0, size - 1))
    whole, other = _fingerprints.fingerprint(values), values.clone()
    parts = _fingerprints.fingerprint(values[:cut]) + _fingerprints.fingerprint(values[cut:], cut)
    assert parts % _fingerprints.MODULUS == whole == _fingerprints.fingerprint(values.double())
    other.view(torch.int16)[cut] ^= data.draw(st.sampled_from([1, 64, -(2**15)]))
    at = torch.tensor([cut])
    changed = _fingerprints.replaced(whole, at, values[at], other[at])
    assert whole != _fingerprints.fingerprint(other) == changed
