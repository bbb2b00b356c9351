"""The reference, as it runs on a device: fixed shapes, and no value read by the host."""

import copy
import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from sparse_sgld import _kernels
from tests.helpers import assert_same, backward, mlp, sampler_for, train
from tests.setting import ACCELERATORS


@pytest.fixture(params=["cpu", *ACCELERATORS])
def off_host(request, monkeypatch):
    monkeypatch.setattr(_kernels, "choose", lambda *_: _kernels.Reference)
    return request.param


@pytest.mark.parametrize(
    "options",
    [{"density": None}, {"init": "empty"}, {"density_steps": 0}, {"screening": "holdout"}],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_runs_on_meta_tensors_which_have_no_values_to_read(options, dtype):
    model = mlp().to("meta", dtype)
    unused = torch.nn.Parameter(torch.empty(2, 2, device="meta", dtype=dtype))
    groups = [
        {"params": [*model[0].parameters(), unused]},
        {"params": model[2].parameters(), "lr": 0.1},
    ]
    sampler = sampler_for(groups, precondition=True, **{"density_steps": 2, **options})
    train(model, sampler, 3)
    assert sampler.steps == 3
    with pytest.raises(NotImplementedError, match="meta"):
        sampler.density()


def test_the_launches_of_a_step_do_not_grow_with_the_number_of_tensors(off_host):
    class Count(TorchDispatchMode):
        launches = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.launches += not function.is_view
            return function(*args, **(kwargs or {}))

    def launches(tensors):
        params = [torch.nn.Parameter(torch.randn(8, 8, device=off_host)) for _ in range(tensors)]
        sampler = sampler_for(params, density_steps=0)
        for parameter in params:
            parameter.grad = torch.ones_like(parameter)
        sampler.step()
        with Count() as count:
            sampler.step()
        return count.launches

    assert launches(3) == launches(30)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("steps", [3, 7])
def test_a_bad_step_is_skipped_and_raised_at_the_next_check(steps, dtype, off_host):
    model = mlp().to(off_host, dtype)
    sampler = sampler_for(model, precondition=True, lr=0.005)
    train(model, sampler, steps)
    weights, state = copy.deepcopy((model.state_dict(), sampler.state_dict()["state"]))
    backward(model)
    model[2].weight.grad[0, 0] = math.nan
    sampler.step()
    assert_same(model.state_dict(), weights)
    assert_same(sampler.state_dict()["state"], state)
    with pytest.raises(FloatingPointError, match=r"2\.weight is not finite.*skipped"):
        train(model, sampler, 100)
    assert sampler.steps == 100


def test_a_skipped_step_does_not_cost_the_budget(off_host):
    model = mlp().to(off_host)
    sampler = sampler_for(model, density_steps=1, screen=1)
    backward(model)
    model[0].bias.grad[0] = math.inf
    sampler.step()
    with pytest.raises(FloatingPointError):
        train(model, sampler, 99)
    train(model, sampler, 1)
    assert sampler.density() == 67 / 339
