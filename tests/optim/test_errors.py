import copy
import math

import pytest
import torch

from sparse_sgld import SparseSGLD
from tests.helpers import assert_same, backward, mlp, sampler_for, train

BAD = {
    "lr": [-1, math.nan, math.inf, "0.1", None],
    "num_data": [0, 2.5, True, math.nan, math.inf],
    "momentum": [-0.1, 1],
    "precondition": ["yes"],
    "temperature": [-1],
    "u": [-1],
    "slab_precision": [0],
    "spike_precision": [0],
    "density": [0, 1.5],
    "density_steps": [-1, 0.5],
    "screen": [0, 0.0, 1.5, True],
    "screening": ["hold-out"],
    "boost": [None],
    "init": ["null"],
    "seed": [-1, "a"],
}


@pytest.mark.parametrize(("name", "value"), [(n, v) for n, values in BAD.items() for v in values])
def test_a_bad_argument_is_refused_by_name(name, value):
    with pytest.raises((ValueError, TypeError), match=f"^{name} must be"):
        sampler_for(mlp(), **{name: value})


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"lr": -1}, "lr must be"),
        ({"sparse": 1}, "sparse must be"),
        ({"density": 0.5}, "whole model"),
        ({"weight_decay": 0.1, "slab_precision": 2}, "one of the two"),
    ],
)
def test_a_bad_group_is_refused(option, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sampler_for([{"params": mlp().parameters(), **option}])


def test_an_impossible_budget_is_refused_before_any_weight_changes():
    model = mlp()
    with pytest.raises(ValueError, match=r"alone hold 27.*a density above 0.083"):
        sampler_for(model, density=0.05, init="empty")
    with pytest.raises(ValueError, match="nothing to sparsify"):
        sampler_for([model[0].bias])
    model[0].requires_grad_(False)
    with pytest.raises(ValueError, match="dense and frozen"):
        sampler_for(model)
    assert_same(model, mlp())


def test_what_cannot_be_sampled_is_refused():
    with pytest.raises(ValueError, match="complex"):
        sampler_for([torch.nn.Parameter(torch.zeros(3, 3, dtype=torch.complex64))])
    with pytest.raises(ValueError, match="forward pass first"):
        sampler_for(torch.nn.LazyLinear(3))
    with pytest.raises(ValueError, match="has more than"):
        sampler_for([torch.nn.Parameter(torch.empty(2**16, 2**16, device="meta"))])
    with pytest.raises(ValueError, match="not one of the sampler's"):
        sampler_for(mlp()).mask(torch.zeros(3))
    with pytest.raises(RuntimeError, match=r"needs step\(closure\)"):
        sampler_for(mlp(), screening="holdout").step()


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("steps", [0, 2, 12])
def test_a_gradient_that_is_not_finite_changes_nothing(steps, bad):
    model = mlp()
    sampler = sampler_for(model, precondition=True)
    train(model, sampler, steps)
    twin, twin_sampler = copy.deepcopy((model, sampler))
    backward(model)
    model[2].weight.grad[sampler.mask(model[2].weight)] = bad
    with pytest.raises(FloatingPointError, match=r"2\.weight is not finite\. Try a smaller lr"):
        sampler.step()
    assert_same(model, twin)
    assert_same(sampler, twin_sampler)
    train(model, sampler, 3)
    train(twin, twin_sampler, 3)
    assert_same(model, twin)


def test_a_resized_parameter_is_refused():
    model = mlp()
    sampler = sampler_for(model)
    train(model, sampler, 1)
    model[0].weight.data = torch.zeros(2, 10)
    with pytest.raises(RuntimeError, match=r"0\.weight had 240 weights"):
        sampler.step()


def test_an_update_that_overflows_is_refused_too():
    theta = torch.nn.Parameter(torch.ones(3))
    theta.grad = torch.full((3,), 1e38)
    with pytest.raises(FloatingPointError, match=r"parameter 0 of group 0, shape \(3,\)"):
        SparseSGLD([theta], 100, 10).step()
    assert theta.tolist() == [1, 1, 1]
