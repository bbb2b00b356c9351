"""Parameters of every kind, and the invariants that hold for all of them."""

import copy

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import prune

from sparse_sgld import SparseSGLD
from tests.helpers import (
    assert_inactive_are_zero,
    assert_same,
    mlp,
    sampler_for,
    through_file,
    train,
)


def descend(model, sampler, loss, steps=12):
    for _ in range(steps):
        sampler.zero_grad()
        loss(model).backward()
        sampler.step()
    assert_inactive_are_zero(sampler)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_no_small_update_is_lost_in_16_bits(dtype, device):
    theta = nn.Parameter(torch.ones(4, dtype=dtype, device=device))
    sampler = SparseSGLD([theta], 2**-13, 10**9, temperature=0)
    for _ in range(64):
        theta.grad = torch.ones_like(theta)
        sampler.step()
    assert theta.tolist() == [1 - 2**-7] * 4


def test_strides_do_not_change_the_chain(device):
    x = torch.randn(2, 3, 6, 6, dtype=torch.float32, device=device)
    plain = nn.Sequential(nn.Conv2d(3, 8, 3), nn.Flatten(), nn.Linear(128, 4)).to(device)
    strided = copy.deepcopy(plain).to(memory_format=torch.channels_last)
    strided[2].weight.data = strided[2].weight.data.t().contiguous().t()
    for model in (plain, strided):
        descend(model, sampler_for(model, density=0.1), lambda model: model(x).square().mean())
    assert not any(strided[layer].weight.is_contiguous() for layer in (0, 2))
    torch.testing.assert_close(plain.state_dict(), strided.state_dict(), atol=1e-4, rtol=0)


def test_a_parameter_listed_twice_is_one_parameter():
    once, twice = mlp(), mlp()
    train(once, sampler_for(once.parameters()), 10)
    train(twice, sampler_for([*twice.parameters(), twice[0].weight]), 10)
    assert_same(once, twice)


def test_tied_weights_count_once():
    model = nn.Sequential(nn.Embedding(20, 10), nn.Linear(10, 20, bias=False))
    model[1].weight = model[0].weight
    sampler = sampler_for(model.named_parameters(remove_duplicate=False), lr=0.001)
    descend(model, sampler, lambda model: model(torch.arange(5)).square().mean())
    assert model[1].weight.count_nonzero() == 40


@pytest.mark.parametrize("tokens", [[3, 1, 3, 19], []])
def test_sparse_embedding_gradients_give_the_dense_chain(tokens, device):
    models = []
    for sparse in (False, True):
        torch.manual_seed(0)
        models.append(model := nn.Embedding(20, 6, sparse=sparse).to(device))
        index = torch.tensor(tokens, dtype=torch.long, device=device)
        descend(model, sampler_for(model, lr=0.01), lambda model, i=index: model(i).square().sum())
    torch.testing.assert_close(models[0].weight, models[1].weight)


@pytest.mark.parametrize(
    "build", [lambda: nn.LSTM(8, 16, 2), lambda: nn.TransformerEncoderLayer(8, 2, 32, dropout=0)]
)
def test_recurrent_and_attention_layers_learn(build):
    model, x = build(), torch.randn(5, 4, 8)
    sampler = sampler_for(model, density=0.4, lr=0.02, precondition=True, temperature=0.01)

    def loss(model):
        output = model(x)
        return ((output[0] if isinstance(output, tuple) else output) - 0.5).square().mean()

    before = loss(model).item()
    descend(model, sampler, loss, 50)
    assert loss(model) < before / 3
    assert 0.39 < sampler.density() <= 0.4


def test_a_pruned_model_keeps_its_mask_or_becomes_the_start():
    model = mlp()
    prune.l1_unstructured(model[0], "weight", 0.5)
    train(model, sampler_for(model, density=0.6), 10)
    model(torch.zeros(1, 10))
    assert not model[0].weight[model[0].weight_mask == 0].any()
    with pytest.raises(ValueError, match=r"prune\.remove"):
        sampler_for(model, init="nonzero")
    prune.remove(model[0], "weight")
    sampler = sampler_for(model, init="nonzero")
    assert torch.equal(sampler.mask(model[0].weight), model[0].weight != 0)


@pytest.mark.parametrize("density_steps", [0, 8])
def test_weight_norm_needs_no_group_since_no_row_is_emptied(density_steps):
    model = mlp()
    nn.utils.parametrizations.weight_norm(model[0])
    sampler = sampler_for(model, density=0.25, density_steps=density_steps)
    train(model, sampler, 30)
    assert model[0].parametrizations.weight.original1.any(1).all()
    assert sampler.density() <= 0.25
    with pytest.raises(FloatingPointError, match=r"weight_norm.*sparse=False"):  # no room for that
        train(model, sampler_for(model.parameters(), density=0.15), 30)


def test_weights_written_from_outside_are_respected_and_masked():
    model = mlp()
    sampler = sampler_for(model, lr=0.0, momentum=0.0, density_steps=0, screen=1)
    train(model, sampler, 2)
    with torch.no_grad():
        model[0].weight.fill_(5)
    train(model, sampler, 1)
    assert_inactive_are_zero(sampler)
    assert (model[0].weight == 5).sum() >= 29


SHAPES = st.lists(st.integers(0, 9), max_size=3).map(tuple)
GROUPS = st.fixed_dictionaries(
    {"params": st.lists(SHAPES, min_size=1, max_size=3)},
    optional={
        "sparse": st.booleans(),
        "momentum": st.just(0.8),
        "precondition": st.just(True),
        "temperature": st.sampled_from([0.0, 0.1]),
        "screen": st.sampled_from([1, 4, 0.3, 1.0]),
    },
)
OPTIONS = st.fixed_dictionaries(
    {
        "density": st.sampled_from([None, 0.15, 0.6, 1.0]),
        "density_steps": st.integers(0, 4),
        "init": st.sampled_from(["full", "empty", "nonzero"]),
        "screening": st.sampled_from(["current", "holdout"]),
    }
)


@pytest.mark.filterwarnings("ignore:.*lost its last")
@given(
    st.lists(GROUPS, min_size=1, max_size=3),
    OPTIONS,
    st.sampled_from([torch.float32, torch.bfloat16]),
)
def test_invariants(device, layout, options, dtype):
    def build():
        torch.manual_seed(0)
        groups = [{**group, "params": [*group["params"]]} for group in layout]
        groups[0]["params"].append((12, 12))
        for group in groups:
            group["params"] = [
                nn.Parameter(torch.randn(s).relu().to(device, dtype)) for s in group["params"]
            ]
        return [p for g in groups for p in g["params"]], SparseSGLD(
            groups, 0.01, 50, seed=0, **options
        )

    def step(params, sampler):
        def closure():
            sampler.zero_grad()
            sum((parameter - 1).square().sum() for parameter in params).backward()

        sampler.step(closure)

    try:
        params, sampler = build()
    except ValueError as error:
        assume("density=" not in str(error))
        raise
    for _ in range(5):
        step(params, sampler)
        assert_inactive_are_zero(sampler)
        masks = torch.cat([sampler.mask(parameter).flatten() for parameter in params])
        assert sampler.density() == int(masks.sum()) / len(masks)
        if options["density"] and sampler.steps >= options["density_steps"]:
            assert sampler.density() <= options["density"]
    twins, twin_sampler = build()
    twin_sampler.load_state_dict(through_file(sampler.state_dict()))
    for twin, parameter in zip(twins, params, strict=True):
        twin.data.copy_(parameter)
    step(params, sampler)
    step(twins, twin_sampler)
    assert_same(dict(enumerate(params)), dict(enumerate(twins)))
    assert_same(sampler, twin_sampler)
