"""The keywords of `torch.optim`, held to torch's own optimizers."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from sparse_sgld import SparseSGLD
from tests.helpers import backward, mlp


def trained(kind, scale=1.0, steps=30, groups=None, device="cpu", **options):
    model = mlp().to(device)
    if kind is SparseSGLD:
        options |= {"num_data": 1000, "temperature": 0}
    layers = zip((model[0], model[2]), groups or [{}, {}], strict=True)
    optimizer = kind(
        [{"params": m.parameters(), "sparse": False, **g} for m, g in layers], **options
    )
    for step in range(steps):
        backward(model, step)
        for parameter in model.parameters():
            parameter.grad *= scale
        optimizer.step()
    return model.state_dict()


@pytest.mark.parametrize(("momentum", "nesterov"), [(0, False), (0.9, False), (0.8, True)])
def test_it_equals_sgd_with_decay_by_group(momentum, nesterov, device):
    options = {"lr": 0.05, "momentum": momentum, "nesterov": nesterov, "weight_decay": 0.03}
    options |= {"groups": [{}, {"weight_decay": 0, "name": "head"}], "device": device}
    torch.testing.assert_close(trained(SparseSGLD, **options), trained(torch.optim.SGD, **options))


@settings(max_examples=20)
@given(st.floats(0, 0.999), st.sampled_from([1, 1e-3, 1e-6]), st.booleans(), st.floats(0, 0.3))
def test_without_momentum_it_equals_adam_however_small_the_gradients(beta, scale, decoupled, decay):
    options = {"lr": 0.003, "betas": (0.0, beta), "eps": 1e-3 * scale, "scale": scale, "steps": 15}
    options["weight_decay"] = decay if decoupled else decay * scale
    theirs = trained(torch.optim.AdamW if decoupled else torch.optim.Adam, **options)
    ours = trained(SparseSGLD, decoupled_weight_decay=decoupled, **options)
    torch.testing.assert_close(ours, theirs, rtol=0, atol=3e-5)


@pytest.mark.parametrize("scale", [1, 1e-5])
def test_with_momentum_it_ends_near_adamw(scale):
    options = {"lr": 0.003, "betas": (0.9, 0.95), "weight_decay": 0.1, "steps": 200, "scale": scale}
    theirs, first = trained(torch.optim.AdamW, **options), mlp().state_dict()
    ours = trained(SparseSGLD, decoupled_weight_decay=True, **options)
    for name in ("0.weight", "2.weight"):
        assert (ours[name] - theirs[name]).norm() < 0.1 * (theirs[name] - first[name]).norm()


def test_under_adams_eps_a_cold_weight_without_a_gradient_drifts_less_than_lr():
    weight = torch.zeros(10_000, requires_grad=True)
    options = {"betas": (0.9, 0.999), "weight_decay": 0, "temperature": 0.001}
    sampler = SparseSGLD([weight], 1e-4, 1000, **options)
    weight.grad = torch.zeros_like(weight)
    for _ in range(400):
        sampler.step()
    assert weight.detach().std() == pytest.approx(0.25 * 1e-4 * 400**0.5, rel=0.05)


def test_a_scheduler_that_cycles_betas_is_followed():
    def moved(lowest):
        model = mlp()
        sampler = SparseSGLD(model.parameters(), 0.01, 100, betas=(0.9, 0.99), seed=0)
        scheduler = torch.optim.lr_scheduler.OneCycleLR(sampler, 0.01, 10, base_momentum=lowest)
        for _ in range(5):
            sampler.step(lambda: backward(model))
            scheduler.step()
        return model[0].weight

    assert not torch.equal(moved(0.5), moved(0.85))


@pytest.mark.parametrize(
    ("option", "remedy"),
    [
        ({"dampening": 0.5}, "multiply lr"),
        ({"maximize": True}, "negate"),
        ({"amsgrad": True}, "larger eps"),
        ({"capturable": True}, "outside the CUDA graph"),
        ({"differentiable": True}, "no gradient"),
        ({"betas": (0.9, 0.9999)}, "at most 0.999"),
        ({"betas": (0.9, 0.99), "momentum": 0.5}, "not both"),
        ({"eps": 1e-6}, "add betas"),
    ],
)
def test_what_cannot_be_honoured_is_refused_with_its_remedy(option, remedy):
    with pytest.raises(ValueError, match=remedy):
        SparseSGLD(mlp().parameters(), 0.1, 100, **option)
    with pytest.raises(ValueError, match=remedy):
        SparseSGLD([{"params": mlp().parameters(), **option}], 0.1, 100)


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.Adam, torch.optim.AdamW])
def test_all_of_torchs_defaults_are_taken(kind):
    defaults = kind(mlp().parameters(), lr=0.1).defaults
    if kind is torch.optim.AdamW:
        defaults["decoupled_weight_decay"] = True  # which torch 2.6 does not list
    group = SparseSGLD(mlp().parameters(), num_data=100, **defaults).param_groups[0]
    assert group["weight_decay"] == defaults["weight_decay"]


def test_adamws_decay_without_its_flag_warns():
    with pytest.warns(RuntimeWarning, match="decoupled_weight_decay=True"):
        SparseSGLD(mlp().parameters(), 1e-3, 100, betas=(0.9, 0.95), weight_decay=0.1)
