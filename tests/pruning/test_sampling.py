import copy
import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from sparse_sgld import Posterior, SamplingSchedule, SparseSGLD, Units, shrink
from sparse_sgld._rules.units import within
from sparse_sgld.pruning.units import structure_of
from tests.helpers import (
    Run,
    assert_inactive_are_zero,
    assert_same,
    backward,
    batch,
    mlp,
    sampler_for,
    through_file,
    train,
)
from tests.pruning import zoo
from tests.pruning.zoo import ROWS


class UnitRun(Run):
    def __init__(self, seed=0):
        self.model = mlp(seed)
        self.units = Units(self.model, ROWS, inputs=True)
        self.sampler = SparseSGLD.auto(self.model.parameters(), 1000, 0.2, units=self.units, seed=1)
        self.schedule = SamplingSchedule(self.sampler, 200, 2)
        self.posterior = Posterior(self.model, self.sampler, schedule=self.schedule)


def test_a_schedule_reopens_the_units_and_the_posterior_finds_the_inputs_that_matter(tmp_path):
    run, densities = UnitRun(), []
    for _ in range(200):
        densities.append(run.on(1).sampler.density())
        assert_inactive_are_zero(run.sampler)
    assert densities[100] == 1
    assert all(0.15 < density <= 0.2 for density in densities[69:100] + densities[169:])
    run.posterior.save(tmp_path / "posterior.safetensors")
    loaded = Posterior.load(tmp_path / "posterior.safetensors", model := mlp(5))
    included = loaded.inclusion_probability(Units(model, ROWS, inputs=True))
    assert_same(included, run.posterior.inclusion_probability(run.units))
    assert included["inputs"][:3].tolist() == [1, 1, 1]  # the label depends on these alone
    read = [loaded.load_sample(i, model)[2].weight.any(0).float() for i in range(len(loaded))]
    assert_same(included["0"], torch.stack(read).mean(0))
    assert zoo.macs(shrink(model, ROWS), ROWS) <= 0.2 * zoo.macs(model, ROWS)
    with pytest.raises(ValueError, match="built on this posterior's model"):
        loaded.inclusion_probability(run.units)


@pytest.mark.parametrize("stop", [0, 33, 90, 101])
def test_a_checkpoint_goes_on_bit_for_bit(stop):
    whole, resumed = UnitRun().on(stop), UnitRun(seed=3)
    resumed.load_state_dict(through_file(whole.state_dict()))
    model, sampler = copy.deepcopy((whole.model, whole.sampler))
    assert_same(sampler, whole.sampler)
    assert sampler._run.chain.units.structure.readers[0].weight is model[0].weight
    assert_same(resumed.on(40).state_dict(), UnitRun().on(stop + 40).state_dict())


def test_a_checkpoint_of_other_units_is_refused():
    model = mlp()
    saved = sampler_for(model, units=Units(model, ROWS)).state_dict()
    for units, message in (None, "only one"), (Units(model, ROWS, "weights"), "same arguments"):
        with pytest.raises(ValueError, match=message):
            sampler_for(model, units=units).load_state_dict(saved)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("precondition", [False, True])
def test_between_choices_the_weights_move_as_in_the_shrunk_model(layout, precondition, dtype):
    model = mlp().to(dtype)
    options = {"temperature": 0, "density_steps": 0, "precondition": precondition, "lr": 0.01}
    sampler = sampler_for(model, units=Units(model, ROWS), **options)
    small = shrink(model, ROWS.to(dtype))
    train(model, sampler, 20)
    train(small, sampler_for(small, **options, density=1), 20)
    x = ROWS.to(dtype)
    torch.testing.assert_close(model(x), small(x))
    assert_inactive_are_zero(sampler)


def regression(signal, steps, width=10, **options):
    """Return the coefficients, at every 25th step, of a linear model whose inputs have switches."""
    model, x = nn.Linear(width, 1), F.pad(torch.randn(400, 10), (0, width - 10))
    model.weight.data[0] = torch.linspace(0.01, 0.1, width)
    units = Units(model, x, inputs=True)
    sampler = SparseSGLD(model.parameters(), 0.05, 400, units=units, seed=0, **options)
    y, kept = signal * (x[:, :1] - x[:, 1:2]) + torch.randn(400, 1), []
    for _ in range(steps):
        sampler.zero_grad()
        (F.mse_loss(model(x), y) / 2).backward()
        sampler.step()
        kept.append(model.weight.detach()[0].clone())
    return torch.stack(kept[24::25])


@pytest.mark.parametrize(
    "options", [{}, {"init": "empty"}, {"density": 0.2, "density_steps": 0}], ids=str
)
def test_the_prior_or_a_budget_keeps_the_true_inputs_even_if_they_start_off(options):
    found = regression(2, 300, **options)[5:]
    assert (found[:, 2:] != 0).float().mean() < 0.2
    assert (found[:, :2] - torch.tensor([2, -2])).abs().max() < 0.3


def test_a_unit_that_the_data_says_nothing_of_has_the_priors_odds():
    on = regression(2, 250, width=1010, u=0.3)[:, 10:] != 0  # 10,000 draws
    assert on.float().mean() == pytest.approx(1 / (1 + 1011**0.3), abs=0.012)


def test_no_layer_loses_its_last_unit():
    assert regression(0, 100, u=50).count_nonzero(1).tolist() == [1] * 4
    with pytest.raises(ValueError, match=r"cannot be met: with one unit in each layer, \d"):
        zoo.cut(zoo.concatenated(), zoo.IMAGE, 0.01)


def test_nonzero_starts_from_the_units_that_are_read():
    model = mlp()
    model[2].weight.data[:, 6:] = 0
    sampler = sampler_for(model, units=Units(model, ROWS), init="nonzero")
    train(model, sampler, 1)
    assert 0.2 < sampler.density() <= 0.25


def test_a_nonfinite_gradient_leaves_no_trace():
    run, clean = UnitRun().on(5), UnitRun().on(5)
    F.cross_entropy(run.model(batch()[0] * torch.nan), batch()[1]).backward()
    with pytest.raises(FloatingPointError):
        run.sampler.step()
    assert_same(run.on(10).sampler, clean.on(10).sampler)


def test_a_restart_keeps_the_choice_among_trained_units():
    model = nn.Sequential(nn.Linear(10, 40), nn.Tanh(), nn.Linear(40, 12), nn.Linear(12, 3))
    model[2].weight.data[:, :5] *= 20  # as no fresh layer's are
    sampler = SparseSGLD.auto(model.parameters(), 1000, 0.3, units=Units(model, ROWS))
    schedule = SamplingSchedule(sampler, 40, 2)
    for step in range(21):
        backward(model, step)
        sampler.step()
        read = model[2].weight.any(0)
        schedule.step()
    assert model[3].weight.all()
    assert not read.all()
    assert_same(sampler.mask(model[2].weight).any(0), read)


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        (lambda model: model[0].parameters(), {}, "does not hold the weight of 2"),
        (lambda model: [{"params": model.parameters(), "sparse": True}], {}, "drop sparse=True"),
        (lambda model: model.parameters(), {"screening": "holdout"}, "score of their own"),
    ],
)
def test_what_units_cannot_work_with_is_refused(params, options, message):
    model = mlp()
    with pytest.raises(ValueError, match=message):
        sampler_for(params(model), units=Units(model, ROWS), **options)


@pytest.fixture(scope="module")
def small_units():
    return Units(zoo.concatenated(), zoo.IMAGE)


@given(st.permutations(range(9)), st.floats(0.2, 1))
def test_a_choice_fits_the_budget_and_leaves_no_room(small_units, merit, share):
    costs, merit = structure_of(small_units).costs, np.array(merit, float)
    allowed = int(share * costs.total(np.ones(9, bool)))
    on = within(allowed, merit, costs, structure_of(small_units).layers)
    assert costs.total(on) <= allowed
    assert all(costs.total(on | (np.arange(9) == unit)) > allowed for unit in np.flatnonzero(~on))
    for units in structure_of(small_units).layers:  # whose units all cost the same
        assert all(
            on[a] >= on[b] for a, b in itertools.permutations(units, 2) if merit[a] > merit[b]
        )
