"""The contract of a `torch.optim.Optimizer`, at its edges."""

import copy
from collections import defaultdict

import pytest
import torch
from torch import nn

from sparse_sgld import SparseSGLD, Units, likelihoods
from tests.helpers import assert_inactive_are_zero, assert_same, batch, mlp, sampler_for, train


def trained(**options):
    model = mlp()
    sampler = sampler_for(model, precondition=True, lr=0.005, **options)
    train(model, sampler, 10)
    return model, sampler


@pytest.mark.parametrize(
    "lazy",
    [
        lambda p: torch._efficientzerotensor(p.shape, device=p.device),
        lambda p: torch._neg_view(torch.ones_like(p)),
        lambda p: p.new_ones(()).expand(p.shape),
        lambda p: p.new_ones(2 * p.numel())[1::2].view(p.shape),
    ],
)
def test_a_gradient_that_is_not_written_out_is_read_as_its_values(lazy, device):
    results = []
    for form in (lazy, lambda p: torch.zeros_like(p) + lazy(p).sum() / p.numel()):
        weight = nn.Parameter(torch.ones(40, 50, device=device))
        weight.grad = form(weight)
        sampler_for([weight]).step()
        results.append(weight)
    assert_same(*results)


def test_looking_up_another_tensor_changes_nothing():
    (model, sampler), (twin, twin_sampler) = trained(), trained()
    assert not sampler.state[nn.Parameter(torch.ones(50, 60))]
    train(model, sampler, 2)
    train(twin, twin_sampler, 2)
    assert_same(sampler, twin_sampler)
    assert sampler.summary() == twin_sampler.summary()


@pytest.mark.parametrize(
    "forget",
    [
        lambda sampler, _: sampler.state.clear(),
        lambda sampler, weight: sampler.state.pop(weight),
        lambda sampler, weight: sampler.state[weight].clear(),
        lambda sampler, _: setattr(sampler, "state", defaultdict(dict)),
    ],
)
@pytest.mark.parametrize("whole_units", [False, True])
def test_a_state_that_is_deleted_starts_anew_with_its_mask(forget, whole_units):
    model = mlp()
    sampler = sampler_for(model, units=Units(model, batch()[0]) if whole_units else None)
    train(model, sampler, 10)
    weight, mask = model[2].weight, sampler.mask(model[2].weight)
    forget(sampler, weight)
    assert torch.equal(sampler.mask(weight), mask)
    assert "velocity" not in sampler.state[weight]
    train(model, sampler, 2)
    assert sampler.density() <= 0.2
    assert_inactive_are_zero(sampler)


def test_a_parameter_may_take_the_place_of_another():
    model, sampler = trained()
    model[0].weight = sampler.param_groups[0]["params"][0] = nn.Parameter(torch.randn(24, 10))
    train(model, sampler, 1)
    assert sampler.density() == 67 / 339
    assert_inactive_are_zero(sampler)


@pytest.mark.parametrize(
    "edit",
    [
        lambda entry: entry["active"].add_(10**6),
        lambda entry: entry.update(active=entry["active"].flip(0)),
        lambda entry: entry.update(active=entry["active"].float()),
        lambda entry: entry.update(velocity=torch.zeros(1)),
        lambda entry: entry.pop("moment_mass"),
    ],
)
def test_a_state_that_does_not_fit_never_reaches_the_loops(edit):
    model, sampler = trained()
    edit(sampler.state[model[0].weight])
    with pytest.raises(ValueError, match=r"state of 0\.weight does not fit"):
        train(model, sampler, 1)


def test_load_hooks_see_the_whole_checkpoint_and_then_what_was_loaded():
    saved, sampler, seen = trained()[1].state_dict(), sampler_for(mlp()), []

    def before(_, state):
        return state | {"sampler": state["sampler"] | {"steps": len(state["state"])}}

    sampler.register_load_state_dict_pre_hook(before)
    sampler.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.steps))
    sampler.load_state_dict(saved)
    assert seen == [4]


def test_a_gaussians_noise_is_known_after_a_copy_and_a_cast():
    likelihood = copy.deepcopy(likelihoods.Gaussian()).double()
    sampler = SparseSGLD.auto([*mlp().parameters(), *likelihood.parameters()], 100, 0.5)
    assert {group["temperature"] for group in sampler.param_groups} == {1}
