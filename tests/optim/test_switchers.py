"""What every way of switching must do: that of single weights, of units and of changes."""

import copy

import pytest
import torch

from sparse_sgld import SparseSGLD, Units
from tests.helpers import assert_same, backward, batch, mlp, through_file, train

pytestmark = pytest.mark.parametrize("way", ["weights", "units", "changes"])
DENSITY, STEPS = 0.4, 60


def started(way, seed=0):
    model = mlp(seed)
    build = SparseSGLD.finetune if way == "changes" else SparseSGLD.auto
    units = Units(model, batch()[0]) if way == "units" else None
    return model, build(model, 1000, DENSITY, total_steps=STEPS, cycles=2, units=units, seed=0)


def test_each_cycle_ends_at_the_density_and_a_restart_leaves_it(way):
    (model, sampler), densities = started(way), []
    for _ in range(STEPS):
        train(model, sampler, 1)
        densities.append(sampler.density())
    restart = 48 if way == "changes" else 30
    assert DENSITY - 0.05 < densities[restart - 1] <= DENSITY
    assert abs(densities[restart] - DENSITY) > 0.05
    assert DENSITY - 0.05 < densities[-1] <= DENSITY


def test_an_inactive_weight_is_at_its_center(way):
    model, sampler = started(way)
    first = copy.deepcopy(model)
    train(model, sampler, STEPS)
    for parameter, before in zip(model.parameters(), first.parameters(), strict=True):
        inactive = ~sampler.mask(parameter)
        assert torch.equal(parameter[inactive], before[inactive] * (way == "changes"))
    assert not sampler.mask(model[2].weight).all()


@pytest.mark.parametrize("pause", [0, 7, 31, 49])
def test_its_state_resumes_bit_for_bit(way, pause):
    (model, sampler), (twin, resumed) = started(way), started(way, seed=5)
    train(model, sampler, pause)
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(through_file(sampler.state_dict()))
    for run in ((model, sampler), (twin, resumed)):
        train(*run, STEPS - pause)
    assert_same(model, twin)


def test_a_step_that_fails_or_has_no_gradient_leaves_no_trace(way):
    runs = started(way), started(way)
    for model, sampler in runs:
        train(model, sampler, 3)
    model.zero_grad()
    sampler.step()
    backward(model)
    model[2].weight.grad.fill_(torch.nan)
    with pytest.raises(FloatingPointError):
        sampler.step()
    for run in runs:
        train(*run, 30)
    assert_same(runs[0][0], runs[1][0])
