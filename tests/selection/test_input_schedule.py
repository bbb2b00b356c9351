"""`InputSchedule` on a user's own module."""

import io

import numpy as np
import pytest
import scipy.stats
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from sparse_sgld import InputSchedule, Posterior, SparseSGLD, Units, likelihoods
from sparse_sgld.selection.neural.changes import POWERS, FirstLayer


class Own(nn.Module):
    def __init__(self, p):
        super().__init__()
        self.read, self.norm, self.out = nn.Linear(p, 16), nn.BatchNorm1d(16), nn.Linear(16, 1)

    def forward(self, x):
        return self.out(self.norm(F.silu(self.read(x), inplace=True)))


def product(p):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(400, p, generator=generator)
    return x, x[:, 3] * x[:, 5] + 0.4 * torch.randn(400, generator=generator)


def parts(model, x, y, cycle_steps, *, inputs=True, density=1, **options):
    likelihood, units = likelihoods.Gaussian(), Units(model, x[:4], inputs=inputs)
    parameters = [*model.parameters(), *likelihood.parameters()]
    sampler = SparseSGLD.auto(parameters, 400, density, units=units, lr=0.01, seed=0)
    schedule = InputSchedule(model, sampler, likelihood, x, y, cycle_steps, **options)
    return model, likelihood, sampler, schedule, units


def step(x, y, model, likelihood, sampler, schedule, _):
    sampler.zero_grad()
    likelihood(model(x), y).backward()
    sampler.step()
    schedule.step()


@settings(max_examples=15)
@given(st.lists(st.booleans(), min_size=5, max_size=5).filter(any), st.booleans())
@torch.no_grad()
def test_a_removal_costs_what_the_model_loses_on_regressed_columns(leaves, has_bias):
    torch.manual_seed(0)
    x, y = (torch.randn(50, 5) @ torch.randn(5, 5) + 2).double(), torch.randint(3, (50,))
    model = nn.Sequential(nn.Linear(5, 8, has_bias), nn.Tanh(), nn.Linear(8, 3)).double()
    first = FirstLayer(model, model[0], likelihoods.Categorical(), x, y)
    columns, leaves, without = torch.arange(5), torch.tensor(leaves), x.clone()
    others = np.column_stack([x[:, ~leaves], np.full(50, float(has_bias))])
    slopes = np.linalg.lstsq(others, x[:, leaves].numpy(), rcond=None)[0]
    without[:, leaves] = torch.tensor(others @ slopes)
    expected = model(without)
    after, before = (
        min(F.cross_entropy(power * logits, y, reduction="sum") for power in POWERS)
        for logits in (expected, model(x))
    )

    change = first.change(columns, first.products(columns).inverse(), leaves)
    assert first.costs(columns, [change]).item() == pytest.approx((after - before).item(), abs=0.01)
    first.apply(change)
    torch.testing.assert_close(model(x * ~leaves), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("noise", [0.05, 0.2, 0.5])
@torch.no_grad()
def test_a_removal_is_judged_with_the_noise_that_it_would_leave_and_far_rows_damped(noise):
    torch.manual_seed(0)
    x, model, likelihood = torch.randn(400, 2), nn.Linear(2, 1), likelihoods.Gaussian()
    y = x.sum(1) + noise * torch.randn(400)
    model.weight.fill_(1), model.bias.zero_(), likelihood.log_std.fill_(np.log(noise))
    first, columns = FirstLayer(model, model, likelihood, x, y), torch.arange(2)
    change = first.change(columns, first.products(columns).inverse(), columns == 0)
    before = scipy.stats.norm.logpdf(y - x.sum(1), scale=noise)
    lost = before - scipy.stats.norm.logpdf(y - x[:, 1], scale=np.linspace(0.5, 2, 200)[:, None])
    expected = np.where(lost > 2, 2 + 2 * np.log(np.abs(lost) / 2), lost).sum(1).min()
    # The nearest of the powers is within 0.03 nats a row of the best.
    assert first.costs(columns, [change]).item() == pytest.approx(expected, abs=12)


@torch.no_grad()
def test_candidates_leave_a_close_fit_close():
    torch.manual_seed(0)
    x, model = product(30)[0], nn.Sequential(nn.Linear(30, 16), nn.Tanh(), nn.Linear(16, 1))
    y = model(x * (torch.arange(30) == 0))[:, 0] + 0.01 * torch.randn(400)
    _, likelihood, _, schedule, _ = parts(model, x, y, 100, force_in=[0])
    likelihood.log_std.fill_(np.log(0.01))
    before = likelihood(model(x), y)
    schedule._inputs.add_candidates(np.random.default_rng(0))
    assert model[0].weight.any(0).sum() == 17
    assert 0.01 < likelihood(model(x), y) - before < 0.15


def test_a_product_is_found_among_many_inputs():
    torch.manual_seed(0)
    x, y = product(150)
    x[:, 9] = 2
    run = model, likelihood, sampler, _, units = parts(
        Own(150), x, y, 300, groups=np.r_[:149, 3], force_in=[0, 9]
    )
    posterior = Posterior(model, sampler, 300, cycle_steps=300, likelihood=likelihood)
    for _ in range(600):
        step(x, y, *run)
        posterior.collect()
    assert model.read.weight.any(0).nonzero().view(-1).tolist() == [0, 3, 5, 149]
    assert sorted(each.sum() for each in posterior.inclusion_probability(units).values()) == [4, 16]
    assert model.norm.num_batches_tracked == 600
    assert model.norm.training


@pytest.mark.parametrize("stop", [1, 20, 33])
def test_a_checkpoint_goes_on_bit_for_bit(stop):
    x, y = product(30)
    x[:, 4] = x[:, 3]
    run, resumed, file = parts(Own(30), x, y, 20), parts(Own(30), x, y, 20), io.BytesIO()
    for _ in range(stop):
        step(x, y, *run)
    torch.save([part.state_dict() for part in run[:4]], file)
    file.seek(0)
    for part, state in zip(resumed, torch.load(file, weights_only=True), strict=False):
        part.load_state_dict(state)
    for _ in range(stop, 45):
        step(x, y, *run)
        run[3].step()  # twice is as once
        step(x, y, *resumed)
    torch.testing.assert_close(resumed[0].state_dict(), run[0].state_dict(), rtol=0, atol=0)


class Doubling(Own):
    def forward(self, x):
        return super().forward(2 * x)


@pytest.mark.parametrize(
    ("kind", "rows", "options", "message"),
    [
        (Doubling, 400, {}, "single nn.Linear must read"),
        (Own, 400, {"inputs": False}, "inputs=True"),
        (Own, 400, {"density": 0.5}, "density of 1"),
        (Own, 100, {}, "num_data = 400 rows"),
        (Own, 400, {"groups": [0, 1]}, "each of the 6 columns"),
        (Own, 400, {"force_in": [True] * 6}, "positions from 0 to 5"),
    ],
)
def test_what_would_give_a_wrong_loss_is_refused(kind, rows, options, message):
    x, y = product(6)
    with pytest.raises(ValueError, match=message):
        parts(kind(6), x[:rows], y[:rows], 20, **options)


def test_its_units_still_prune_in_a_second_sampler():
    (x, y), model = product(8), Own(8)
    _, likelihood, first, _, units = parts(model, x, y, 40)
    first.load_state_dict(first.state_dict())
    assert first._run.chain.units.are_scheduled
    sampler = SparseSGLD(model.parameters(), 0.01, 400, density=0.3, density_steps=5, units=units)
    for _ in range(6):
        sampler.zero_grad()
        likelihood(model(x), y).backward()
        sampler.step()
    assert sampler.density() <= 0.3


@torch.no_grad()
def test_copies_of_a_column_are_on_equally_often():
    (x, y), rng = product(8), np.random.default_rng(0)
    x[:, 1] = -x[:, 0]
    inputs, count = parts(Own(8), x, y, 40)[3]._inputs, 0
    inputs.turn([0], True)
    inputs.first.layer.weight[:, 0] = 0.3
    for _ in range(400):
        inputs.swap(rng)
        assert inputs.columns_on()[:2].sum() == 1
        count += inputs.columns_on()[0]
    assert count == pytest.approx(200, abs=45)  # 4.5 standard deviations
