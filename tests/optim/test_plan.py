"""A sampler with `total_steps`, in loops that know nothing of it."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from sparse_sgld import Posterior, SamplingSchedule, SparseSGLD, likelihoods
from sparse_sgld._plan.plan import Keep
from sparse_sgld.optim import reports
from sparse_sgld.optim.status import Status
from tests.helpers import (
    FIXTURES,
    STRICT,
    Run,
    assert_same,
    backward,
    batch,
    mlp,
    through_file,
    train,
)

pytestmark = STRICT
BUDGET = 67 / 339


def swapped(model, **options):
    usual = {"lr": 0.05, "momentum": 0.9, "density": 0.2, "total_steps": 60, "seed": 1}
    sampler = SparseSGLD(model.parameters(), num_data=1000, **usual | options)
    return sampler, Posterior(model, sampler)


@pytest.mark.parametrize("has_view", [False, True])
def test_it_is_the_chain_of_a_sampling_schedule(has_view):
    expected, model = Run().on(40), mlp()
    sampler = SparseSGLD.auto(model.parameters(), 1000, 0.2, total_steps=40, cycles=2, seed=1)
    view = SamplingSchedule(sampler, 40) if has_view else None
    posterior = Posterior(model, sampler, schedule=view)
    for _ in range(40):
        train(model, sampler, 1, posterior if has_view else None)
        if view:
            view.step()
    assert_same(model, expected.model)
    assert_same(posterior.state_dict()["tensors"], expected.posterior.state_dict()["tensors"])


@settings(max_examples=8)
@given(st.integers(0, 60), st.sampled_from([None, 4]), st.booleans(), st.booleans())
def test_it_resumes_exactly(pause, cycles, sets_lr, pickles):
    def run(resume):
        model = mlp()
        sampler, posterior = swapped(model, cycles=cycles, betas=(0.9, 0.99), lr=0.01)
        for step in range(60):
            if resume and step == pause and pickles:
                model, sampler, posterior = pickle.loads(pickle.dumps((model, sampler, posterior)))
            elif resume and step == pause:
                saved = through_file([part.state_dict() for part in (model, sampler, posterior)])
                model = mlp(seed=9)
                sampler, posterior = swapped(model)
                for part, state in zip((model, sampler, posterior), saved, strict=True):
                    part.load_state_dict(state)
            if sets_lr and step == 20:
                sampler.param_groups[0]["lr"] = 0.005
            train(model, sampler, 1)
        return {"model": model.state_dict(), "posterior": posterior.state_dict()}

    assert_same(run(resume=True), run(resume=False))


def test_format_4_goes_on():
    saved, model = torch.load(FIXTURES / "sampler_v4.pt", weights_only=True), mlp(seed=3)
    sampler = SparseSGLD(model.parameters(), 1.0, 1000)
    model.load_state_dict(saved["model"])
    sampler.load_state_dict(saved["sampler"])
    train(model, sampler, 10)
    # Its decoupled decay was enlarged with its steps, which moves the weights by less than this.
    torch.testing.assert_close(model.state_dict(), saved["ten_steps_on"], atol=5e-3, rtol=0)


@pytest.mark.parametrize("off_by", [-7, -1, 0, 9])
def test_a_loop_that_ends_a_little_early_or_late_has_a_sample_of_every_cycle(off_by):
    model = mlp()
    sampler, posterior = swapped(model, total_steps=240, cycles=4)
    train(model, sampler, 240 + off_by)
    assert posterior.steps[:3] == [60, 120, 180]
    assert posterior.steps[3:] == [{-7: 232, -1: 239}.get(off_by, 240)]
    assert sampler.density() == BUDGET


def test_steps_that_a_grad_scaler_skips_do_not_count():
    model, scaler = mlp(), torch.amp.GradScaler("cpu")
    sampler, posterior = swapped(model)
    for step in range(60):
        sampler.zero_grad()
        for x, y in (batch(step), batch(step + 100)):
            scaler.scale(
                F.cross_entropy(model(x), y) * (1e38 if step in (0, 30) else 0.5)
            ).backward()
        scaler.step(sampler)
        scaler.update()
    assert (sampler.steps, len(posterior), sampler.density()) == (58, 3, BUDGET)


@pytest.mark.parametrize("from_step", [0, 100])
def test_a_script_that_sets_lr_is_obeyed_to_the_end_in_one_cycle(from_step):
    weight = nn.Parameter(torch.zeros(3))
    model = nn.ParameterList([weight, nn.Parameter(torch.randn(20, 20))])
    options = {"lr": 1.0, "momentum": 0, "temperature": 0, "weight_decay": 0}
    sampler = SparseSGLD.auto(model, 1000, 0.2, total_steps=1300, precondition=False, **options)
    posterior, view = Posterior(model, sampler), SamplingSchedule(sampler, 1300)
    assert view.cycles == 4
    for step in range(1300):
        if step == from_step:
            sampler.param_groups[0]["lr"] = 0.5
            weight.data.zero_()
        weight.grad, model[1].grad = torch.ones(3), torch.full((20, 20), 1e-6)
        sampler.step()
    assert weight[0].item() == -0.5 * (1300 - from_step)
    assert (len(posterior), sampler.density()) == (4, 80 / 403)


def test_a_scheduler_means_one_cycle():
    model = mlp()
    sampler = SparseSGLD.auto(model.parameters(), 1000, 0.2, total_steps=600)
    posterior = Posterior(model, sampler)
    torch.optim.lr_scheduler.StepLR(sampler, 10**6)
    train(model, sampler, 600)
    assert min(posterior.steps) > 420


def test_a_thinned_tensor_takes_larger_steps():
    matrix, bias = nn.Parameter(torch.randn(40, 40)), nn.Parameter(torch.zeros(3))
    options = {"momentum": 0, "temperature": 0, "weight_decay": 0, "density": 203 / 1603}
    sampler, _ = swapped(nn.ParameterList([matrix, bias]), lr=1e-3, **options)
    torch.optim.lr_scheduler.StepLR(sampler, 10**6)
    matrix.grad, bias.grad = torch.ones(40, 40), torch.ones(3)
    for _ in range(60):
        before, active = matrix.detach().clone(), sampler.mask(matrix)
        sampler.step()
    moves = (before - matrix.detach())[active & sampler.mask(matrix)]
    assert moves.median() == pytest.approx(1e-3 / (200 / 1600), rel=1e-3)
    assert bias[0].item() == pytest.approx(-60e-3)


def test_frozen_weights_count_in_no_budget_until_they_thaw():
    model = mlp()
    model[0].requires_grad_(False)
    sampler, _ = swapped(model, density=0.4)
    train(model, sampler, 50)
    assert sampler.density() == 0.4
    assert_same(model[0], mlp()[0])
    model.requires_grad_(True)
    train(model, sampler, 1)
    assert sampler.density() == 135 / 339


def test_a_matrix_that_starts_at_zero_keeps_its_share():
    down, up = nn.Linear(64, 8, bias=False), nn.Linear(8, 64, bias=False)
    model, x = nn.Sequential(down, up), torch.randn(256, 64)
    nn.init.zeros_(up.weight)
    y = 0.01 * x @ torch.randn(64, 8) @ torch.randn(8, 64) / 8
    sampler, _ = swapped(model, lr=2e-4, betas=(0.9, 0.999), density=0.3, total_steps=150)
    for _ in range(150):
        sampler.step(lambda: (sampler.zero_grad(), F.mse_loss(model(x), y).backward()))
    assert up.weight.norm() < down.weight.norm() / 2
    assert min(sampler.mask(layer.weight).float().mean() for layer in model) > 0.1


@pytest.mark.parametrize("sparse", [False, True])
def test_a_padding_row_stays_zero_unless_it_gets_a_gradient(sparse, device):
    padded, tied = nn.Embedding(9, 8, padding_idx=4, sparse=sparse), nn.Embedding(9, 8, 4)
    model = nn.ModuleList([padded, tied]).to(device)
    sampler, _ = swapped(model, density=0.9, cycles=3, temperature=1)
    for _ in range(60):
        sampler.zero_grad()
        (padded(torch.arange(9, device=device)) + tied.weight - 1).square().mean().backward()
        sampler.step()
        assert not padded.weight[4].any()
    assert tied.weight[4].any()


def test_weights_that_are_loaded_late_get_the_settings_of_those_loaded_early():
    pretrained = {"0.weight": torch.randn(24, 10) * torch.logspace(-2, 0, 24)[:, None]}

    def run(is_late):
        model = mlp()
        model.load_state_dict({} if is_late else pretrained, strict=False)
        sampler = SparseSGLD.auto(model.parameters(), 1000, 0.5, total_steps=20, cycles=2, seed=0)
        model.load_state_dict(pretrained, strict=False)
        train(model, sampler, 20)
        return model.state_dict()

    torch.testing.assert_close(run(is_late=True), run(is_late=False))


def test_an_ema_copy_can_be_masked_and_several_cycles_warn():
    model = mlp()
    sampler, _ = swapped(model, total_steps=100)
    ema = torch.optim.swa_utils.AveragedModel(model, avg_fn=lambda old, new, _: old.lerp(new, 0.2))
    for _ in range(100):
        train(model, sampler, 1)
        ema.update_parameters(model)
    sampler.mask_copy(ema, model)
    assert torch.equal(ema.module[0].weight != 0, sampler.mask(model[0].weight))
    with pytest.warns(RuntimeWarning, match="cycles=1"):
        swapped(model, cycles=2)[0].mask_copy(copy.deepcopy(model), model)


@pytest.mark.parametrize(
    ("num_data", "total_steps", "options", "landing"),
    [
        (1000, 1000, {}, 700),
        (1000, 3000, {}, 2400),
        (1000, 10_000, {}, 8500),
        (1024, 600, {"temperature": 1}, 256),
        (1000, 3000, {"temperature": 1}, 900),
        (10**6, 3000, {"temperature": 1}, 2100),
    ],
)
def test_the_fall_suits_the_cycle(num_data, total_steps, options, landing):
    model = mlp()
    plan = {"total_steps": total_steps, "cycles": 1, **options}
    sampler = SparseSGLD.auto(model.parameters(), num_data, 0.2, **plan)
    train(model, sampler, 1)
    assert sampler.state_dict()["sampler"]["settings"]["density_steps"] == pytest.approx(
        landing, abs=1
    )


@pytest.mark.parametrize(
    ("width", "total_steps", "samples"),
    [(24, 1500, 48), (24, 6000, 100), (24, 10**5, 192), (10**4, 10**5, 48)],
)
def test_a_warm_chain_keeps_more_samples_if_it_is_long_and_small(width, total_steps, samples):
    plan = {"total_steps": total_steps, "cycles": 2, "temperature": 1}
    cycles = Status(SparseSGLD.auto(mlp(width=width), 100, 0.2, **plan)).plan
    assert [*map(cycles.keep, range(total_steps + 1))].count(Keep.SAMPLE) == samples


@pytest.mark.parametrize("options", [{}, {"cycles": 1}, {"temperature": 1}])
def test_the_fall_is_the_usual_one_if_a_script_sets_the_lr(options):
    model = mlp()
    sampler = SparseSGLD.auto(model.parameters(), 1000, 0.2, total_steps=40_000, **options)
    torch.optim.lr_scheduler.CosineAnnealingLR(sampler, 40_000)
    train(model, sampler, 1)
    assert sampler.state_dict()["sampler"]["settings"]["density_steps"] == 28_000


def test_a_run_that_is_far_too_short_or_too_long_is_told():
    model = mlp()
    sampler, posterior = swapped(model)
    train(model, sampler, 20)
    assert "at step 20 and has no sample" in posterior.summary(batch()[0])
    with pytest.warns(RuntimeWarning, match="ended short of its density"):
        reports._warn_at_exit()
    with pytest.warns(RuntimeWarning, match="well past total_steps=60"):
        train(model, sampler, 60)


def test_a_regression_is_warm_with_a_likelihood_and_refuses_intervals_without():
    model, noise = nn.Linear(10, 1), likelihoods.Gaussian()
    warm = SparseSGLD([*model.parameters(), *noise.parameters()], 0.1, 9, total_steps=9, density=1)
    assert warm.param_groups[0]["temperature"] == 1
    (sampler, posterior), (x, _) = swapped(model, density=0.5, cycles=4), batch()
    for _ in range(60):
        sampler.step(lambda: (model.zero_grad(), F.mse_loss(model(x), x[:, :1]).backward()))
    with pytest.raises(RuntimeError, match=r"no likelihood.*calibrate"):
        posterior.predict_interval(x)
    assert posterior.predict_interval(x, noise_std=0.1).includes_noise
    assert posterior.calibrate(x, x[:, :1]).predict_interval(x, 0.9).includes_noise


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total_steps": None, "cycles": 2}, "cycles needs total_steps"),
        ({"density_steps": 5}, "leave density_steps out"),
        ({"total_steps": 0}, "total_steps must be"),
        ({"cycles": 30}, "too few"),
    ],
)
def test_a_bad_plan_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        swapped(mlp(), **options)


def test_a_posterior_that_was_dropped_collects_no_more():
    model = mlp()
    sampler = swapped(model)[0]
    sampler.step(lambda: backward(model))
    assert not sampler._optimizer_step_post_hooks


@pytest.mark.parametrize(("density", "is_noisy"), [(1, True), (0.5, False)])
def test_a_warm_chain_is_cold_only_while_a_budget_falls(density, is_noisy):
    weight = nn.Parameter(torch.ones(50, 50))
    options = {"temperature": 1, "density": density, "total_steps": 1000, "weight_decay": 0}
    sampler = SparseSGLD([weight], 0.3, 2, **options)
    weight.grad = torch.zeros(50, 50)
    sampler.step()  # at a thirtieth of lr, so the noise has a variance of 0.01·T
    spread = float(weight.detach()[sampler.mask(weight)].std())
    assert spread == pytest.approx(0.1 if is_noisy else 0.1 * 0.001**0.5, rel=0.1)
