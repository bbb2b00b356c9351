"""What training loops do around `step()`."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import lr_scheduler

from sparse_sgld import Posterior
from tests.helpers import (
    assert_inactive_are_zero,
    assert_same,
    backward,
    batch,
    mlp,
    sampler_for,
    train,
)


def reference(steps=12, **options):
    model = mlp()
    train(model, sampler_for(model, **options), steps)
    return model


def test_a_step_that_grad_scaler_skips_is_no_step():
    model, scaler = mlp(), torch.amp.GradScaler("cpu")
    sampler = sampler_for(model)
    posterior = Posterior(model, sampler)
    for attempt in range(14):
        x, y = batch(sampler.steps)
        sampler.zero_grad()
        scaler.scale(
            F.cross_entropy(model(x), y) * (math.inf if attempt in (0, 5) else 1)
        ).backward()
        scaler.step(sampler)
        scaler.update()
        posterior.collect()
    assert len(posterior) == 12
    assert_same(model, reference())
    scaler.scale(F.cross_entropy(model(x), y)).backward()
    with pytest.raises(RuntimeError, match="GradScaler cannot unscale"):
        scaler.step(sampler, lambda: backward(model))


@pytest.mark.parametrize("set_to_none", [True, False])
def test_accumulated_gradients_are_the_whole_batch(set_to_none):
    model = mlp()
    sampler = sampler_for(model)
    for step in range(12):
        sampler.zero_grad(set_to_none)
        for x, y in zip(*(tensor.split(4) for tensor in batch(step)), strict=True):
            (F.cross_entropy(model(x), y) / 4).backward()
        sampler.step()
    torch.testing.assert_close(model.state_dict(), reference().state_dict())


def test_clipping_limits_the_drift():
    model = mlp()
    sampler = sampler_for(
        model, density=None, u=0, temperature=0, slab_precision=1e-9, screen=1, lr=1.0
    )
    backward(model)
    nn.utils.clip_grad_norm_(model[2].bias, 0.01)
    sampler.step()
    assert (model[2].bias - mlp()[2].bias).norm().item() == pytest.approx(0.01, rel=1e-3)


def test_holdout_sees_the_held_out_weights_under_autocast():
    model, outputs = mlp(), []
    sampler = sampler_for(model, screening="holdout", screen=1.0)

    def closure():
        outputs.append(model(batch()[0]))
        outputs[-1].float().square().mean().backward()

    with torch.autocast("cpu"):
        sampler.step(closure)
    assert outputs[1].dtype == torch.bfloat16
    assert torch.equal(outputs[1], model[2].bias.bfloat16().expand(16, 3))


def test_warm_up_from_zero_with_groups_that_start_alike():
    model = mlp()
    groups = [{"params": model[0].parameters(), "lr": 0.001}, {"params": model[2].parameters()}]
    sampler = sampler_for(groups, density=None, temperature=0, momentum=0)
    scheduler = lr_scheduler.LambdaLR(sampler, lambda step: step)
    for factor in (0, 1):
        before = copy.deepcopy(model)
        train(model, sampler, 1)
        scheduler.step()
        for layer, lr in ((0, 0.001), (2, 0.05)):
            slope = model[layer].bias.grad + before[layer].bias / 1000
            torch.testing.assert_close(model[layer].bias, before[layer].bias - factor * lr * slope)


def test_one_cycle_drives_lr_and_momentum():
    model = mlp()
    sampler = sampler_for(model, density=None, temperature=0, momentum=0)
    scheduler, velocity = lr_scheduler.OneCycleLR(sampler, 0.1, total_steps=10), 0
    for _ in range(9):
        group, bias = dict(sampler.param_groups[0]), model[2].bias.detach().clone()
        train(model, sampler, 1)
        scheduler.step()
        velocity = group["momentum"] * velocity - group["lr"] * (model[2].bias.grad + bias / 1000)
        torch.testing.assert_close(model[2].bias.detach(), bias + velocity)


def test_freezing_and_thawing(device):
    model = mlp().to(device)
    sampler = sampler_for(model, density=0.4)
    train(model, sampler, 9)
    model[2].requires_grad_(False)
    frozen, state = copy.deepcopy((model[2], sampler.state[model[2].weight]))
    for step in range(5):
        sampler.zero_grad(set_to_none=False)  # which leaves the frozen layer a gradient of zeros
        x, y = batch(step, frozen.bias)
        F.cross_entropy(model(x), y).backward()
        sampler.step()
    assert_same(model[2], frozen)
    assert_same(sampler.state[model[2].weight], state)
    model[2].requires_grad_(True)
    train(model, sampler, 2)
    assert not torch.equal(model[2].weight, frozen.weight)
    assert sampler.density() == 135 / 339
    assert_inactive_are_zero(sampler)


@pytest.mark.parametrize("compiled", [False, True])
def test_holdout_moves_batch_norm_once_a_step(compiled):
    model = nn.Sequential(*mlp(), nn.BatchNorm1d(3))
    once = copy.deepcopy(model)
    network = torch.compile(model, backend="aot_eager") if compiled else model
    sampler = sampler_for(network, screening="holdout")
    train(network, sampler, 1)
    backward(once)
    torch.testing.assert_close(dict(model.named_buffers()), dict(once.named_buffers()))
    train(network, sampler, 2)
    assert model[3].num_batches_tracked == 3


@pytest.mark.parametrize("steps", [1, 12])
@pytest.mark.parametrize("error", [KeyboardInterrupt, FloatingPointError])
def test_a_second_pass_that_fails_leaves_the_weights_whole(error, steps):
    model, calls = mlp(), []
    sampler = sampler_for(model, screening="holdout")
    train(model, sampler, steps)

    def closure():
        calls.append(backward(model))
        if len(calls) == 2 and error is KeyboardInterrupt:
            raise error
        if len(calls) == 2:
            model[0].weight.grad.fill_(math.nan)

    with pytest.raises(error):
        sampler.step(closure)
    assert_same(model, reference(steps, screening="holdout"))
    train(model, sampler, 2)
    assert_same(model, reference(steps + 2, screening="holdout"))


def test_a_closure_that_unpacks_the_state_mid_step_is_refused():
    model = mlp()
    sampler = sampler_for(model, screening="holdout")
    with pytest.raises(RuntimeError, match="middle of a holdout"):
        sampler.step(lambda: (backward(model), sampler.state_dict()))
    assert_same(model, mlp())


def test_a_compiled_model_gives_the_same_chain_and_posterior():
    model = mlp()
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    sampler = sampler_for(compiled)
    posterior = Posterior(compiled, sampler)
    train(compiled, sampler, 12, posterior)
    torch.testing.assert_close(
        posterior.load_sample(-1, mlp(3)).state_dict(), reference().state_dict()
    )
