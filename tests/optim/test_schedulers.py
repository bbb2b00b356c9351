"""Cycles beside a script's own scheduler."""

import copy

import pytest
import torch
from torch.optim import lr_scheduler

from sparse_sgld import CyclicalLR, Posterior, SamplingSchedule, SparseSGLD
from tests.helpers import FIXTURES, STRICT, assert_same, mlp, through_file, train

pytestmark = STRICT
STEPS = 60


def by_hand(sampler):
    def step():
        sampler.param_groups[0]["lr"] *= 0.9

    return step


def on_plateau(sampler):
    scheduler = lr_scheduler.ReduceLROnPlateau(sampler, patience=9)
    return lambda: scheduler.step(1.0)


SCHEDULERS = {
    "cosine": lambda sampler: lr_scheduler.CosineAnnealingLR(sampler, STEPS).step,
    "steps": lambda sampler: lr_scheduler.StepLR(sampler, 10).step,
    "one-cycle": lambda x: lr_scheduler.OneCycleLR(x, 0.01, STEPS, cycle_momentum=False).step,
    "plateau": on_plateau,
    "by hand": by_hand,
}


def swapped(**options):
    model, usual = mlp(), {"betas": (0.9, 0.99), "density": 0.2, "total_steps": STEPS, "seed": 1}
    sampler = SparseSGLD(model, 0.01, 100, **usual | options)
    return model, sampler, Posterior(model, sampler)


def run(scheduler=None, **options):
    model, sampler, posterior = swapped(**options)
    after_step = SCHEDULERS[scheduler](sampler) if scheduler else lambda: None
    for _ in range(STEPS):
        train(model, sampler, 1)
        after_step()
    return {"model": model.state_dict(), "posterior": posterior.state_dict()}


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_cycles_are_those_of_a_run_with_no_scheduler(scheduler):
    assert_same(run(scheduler, cycles=3), run(cycles=3))


def moves(sampler, lrs):
    """Return how far a gradient of 1 moves a vector in each step, under the script's `lrs`."""
    vector, found = sampler.param_groups[0]["params"][0], []
    for lr in lrs:
        sampler.param_groups[0]["lr"] = sampler.param_groups[0]["lr"] if lr is None else lr
        vector.data.zero_()
        vector.grad = torch.ones_like(vector)
        sampler.step()
        found.append(-vector[0].item())
    return found


def plain(**options):
    vector = torch.nn.Parameter(torch.zeros(3))
    usual = {"temperature": 0, "weight_decay": 0, "density": 1, "pretrained": True}
    return SparseSGLD([vector], 1.0, 100, **usual | options)


def test_the_size_is_the_highest_lr_so_far_and_zero_freezes():
    shape = moves(plain(total_steps=10, cycles=2), [None] * 10)
    found = moves(plain(total_steps=10, cycles=2), [0.1, 0.5, 0.2, 0.0, 0.1, 0.1, 2, 0, 0.1, 0.1])
    sizes = [0.1, 0.5, 0.5, 0, 0.5, 0.5, 2, 0, 2, 2]
    assert found == pytest.approx([a * b for a, b in zip(shape, sizes, strict=True)])


def test_a_restart_spares_a_group_whose_lr_is_zero():
    model = mlp()
    groups = [{"params": model[0].parameters(), "lr": 0}, {"params": model[2].parameters()}]
    train(model, SparseSGLD(groups, 0.1, 100, density=1, total_steps=10, cycles=2), 10)
    assert_same(model[0], mlp()[0])


@pytest.mark.parametrize("cycles", [None, 1, 2])
def test_a_cyclical_lr_is_obeyed(cycles):
    sampler, asked, found = plain(total_steps=10, cycles=cycles), [], []
    scheduler = CyclicalLR(sampler, 4)
    for _ in range(10):
        asked += scheduler.get_last_lr()
        found += moves(sampler, [None])
        scheduler.step()
    assert found == pytest.approx(asked)


@pytest.mark.parametrize("first_change", [0, 399, 450])
def test_without_cycles_a_script_is_obeyed_from_its_first_change(first_change):
    found = moves(plain(total_steps=800), [None] * first_change + [1e-3] * (800 - first_change))
    assert max(found[first_change:]) == pytest.approx(1e-3)


def test_it_resumes_exactly_beside_a_scheduler():
    model, sampler, _ = swapped(cycles=3)
    train(model, sampler, 5)
    sampler.param_groups[0]["lr"] = 1e-4
    train(model, sampler, 5)
    other, resumed, _ = swapped(cycles=3)
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(through_file(sampler.state_dict()))
    runs = [(model, sampler), (other, resumed), copy.deepcopy((model, sampler))]
    for each in runs:
        train(*each, 20)
        assert_same(each[0], model)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"lr": 1e-3, "betas": (0.9, 0.999)}, 3),
        ({"lr": 1e-1, "betas": (0.9, 0.999)}, 3),
        ({"lr": 1e-4, "betas": (0.9, 0.999)}, 1),
        ({"lr": 0.05, "momentum": 0.9}, 3),
        ({"lr": 0.05}, 1),
    ],
)
def test_a_script_gets_as_many_cycles_as_its_lr_can_learn_in(options, count):
    sampler = SparseSGLD(mlp(), num_data=10_000, total_steps=3500, **options)
    assert SamplingSchedule(sampler, 3500).cycles == count


def test_a_schedule_cannot_change_the_samplers_own_plan():
    sampler = SparseSGLD(mlp(), 0.5, 100, total_steps=1000)
    assert SamplingSchedule(sampler, 1000).cycles == 2
    with pytest.raises(ValueError, match="its own plan"):
        SamplingSchedule(sampler, 1000, 1)


def test_cycles_too_short_to_learn_in_warn_at_once():
    with pytest.warns(RuntimeWarning, match="cycles=6 leaves 200 steps.*Use cycles=3, or raise"):
        swapped(total_steps=1200, cycles=6)


def test_format_6_goes_on():
    saved, model = torch.load(FIXTURES / "sampler_v6.pt", weights_only=True), mlp(3, width=8)
    groups = [{"params": [getattr(model[i], name) for i in (0, 2)]} for name in ("bias", "weight")]
    sampler = SparseSGLD(groups, 1.0, 1000)
    model.load_state_dict(saved["model"])
    sampler.load_state_dict(saved["sampler"])
    train(model, sampler, 10)
    torch.testing.assert_close(model.state_dict(), saved["ten_steps_on"])
