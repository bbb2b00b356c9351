"""What the recommended settings do, within bounds that any sensible tuning would keep."""

import copy

import pytest
import torch
from torch import nn

from sparse_sgld import SamplingSchedule, SparseSGLD
from sparse_sgld._plan.plan import Keep
from sparse_sgld.sampling import chains, warmth
from sparse_sgld.sampling.batches import Batches
from sparse_sgld.sampling.pretrained.keeping import Keeping
from sparse_sgld.sampling.sources import source_of
from sparse_sgld.sampling.strategy import Wishes, strategy_for
from sparse_sgld.sampling.task import task_for
from tests.helpers import backward, mlp

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
QUIET = {"temperature": 0, "weight_decay": 0}


def weights(*shape, size=0.1):
    return nn.Parameter(size * torch.randn(shape))


def step(sampler, gradient=1.0):
    """Return how far a step with this gradient moves the median active weight of each tensor."""
    params = sampler.param_groups[0]["params"]
    before = copy.deepcopy(params)
    for parameter in params:
        parameter.grad = torch.full_like(parameter, gradient)
    sampler.step()
    with torch.no_grad():
        moves = [(p - old).abs()[sampler.mask(p)] for p, old in zip(params, before, strict=True)]
    return [float(each.median()) if len(each) else 0.0 for each in moves]


def schedule(steps, rows=1000, cycles=None, size=100, build=SparseSGLD.auto, **options):
    return SamplingSchedule(build([weights(size, 100)], rows, 0.1, **options), steps, cycles)


def test_a_fresh_layer_takes_adams_usual_steps_and_a_wide_one_smaller_steps():
    sampler = SparseSGLD.auto([weights(8, 8), weights(8, 1024)], 100, 1, momentum=0, **QUIET)
    narrow, wide = step(sampler)
    assert 3e-3 < narrow < 5e-2
    assert 3 < narrow / wide < 11


def test_momentum_remembers_about_ten_steps():
    sampler = SparseSGLD.auto([weights(8, 8)], 100, 1, **QUIET)
    moves = [step(sampler)[0] for _ in range(30)]
    assert 4 < moves[-1] / moves[0] < 20


@pytest.mark.parametrize("shape", [(30, 30), (30, 30, 3)])
def test_a_step_changes_a_trained_weight_by_about_a_hundredth(shape):
    params = [weights(*shape, size=0.02)]
    sampler = SparseSGLD.auto(params, 100, 1, pretrained=True, momentum=0, **QUIET)
    assert 0.002 < step(sampler)[0] / 0.02 < 0.05


def test_the_prior_is_a_usual_weight_decay_and_weaker_if_normalised_or_trained():
    def decay(*others, **options):
        matrix = nn.Parameter(torch.ones(8, 8, dtype=torch.float64))
        plain = {"lr": 1.0, "momentum": 0, "precondition": False, "temperature": 0}
        return step(SparseSGLD.auto([matrix, *others], 10_000, 1, **plain, **options), 0.0)[0]

    assert 5e-5 < decay() < 1e-3
    assert 1.5 < decay() / decay(*nn.LayerNorm(8).parameters()) < 10
    assert 3 < decay() / decay(pretrained=True) < 30


def test_a_cold_chain_has_a_little_noise():
    options = {"lr": 1.0, "momentum": 0, "precondition": False, "weight_decay": 0}
    cold, warm = (
        step(SparseSGLD.auto([weights(30, 30)], 100, 1, temperature=each, **options), 0.0)[0]
        for each in (None, 1)
    )
    assert 0.01 < cold / warm < 0.1


def test_weights_are_proposed_at_a_small_share_of_the_size_that_training_gives_them():
    def proposed(*params, **options):
        spikes = SparseSGLD.auto(params, 100, 0.1, **options).param_groups[0]["spike_precision"]
        return [precision**-0.5 for precision in spikes]

    assert 0.01 < proposed(weights(30, 30, size=1), pretrained=True)[0] < 0.1
    assert 0.002 < proposed(weights(30, 30, size=1e-4))[0] < 0.03
    small, large = proposed(weights(10, 10), weights(1000, 100), pretrained=True)
    assert 1.3 < large / small < 5  # so that large tensors give way first


def test_the_swap_keeps_a_tenth_and_leaves_only_small_tensors_dense():
    params = [weights(100, 100), weights(10), weights(300)]
    sampler = SparseSGLD(params, 0.01, 100, total_steps=4)
    for _ in range(4):
        step(sampler)
    assert sampler.density() == pytest.approx(0.1, abs=1e-3)
    assert sampler.param_groups[0]["sparse"] == [True, False, True]


def test_fine_tuning_takes_small_steps_but_larger_ones_in_a_convolution_and_a_new_head():
    params = weights(99, 400), weights(99, 100, 4), weights(2, 400), weights(900, 400)
    options = {"new": [params[2]], "momentum": 0, **QUIET}
    sampler = SparseSGLD.finetune(params, 100, 0.1, **options)
    linear, convolution, head, _ = step(sampler)
    assert 0.003 < linear / 0.1 < 0.05
    assert 1.5 < convolution / linear < 10
    assert 0.002 < head < 0.015
    assert 1e-3 < sampler.param_groups[0]["screen"] < 0.03


@pytest.mark.parametrize(("betas", "lr", "most"), [(None, 1e-3, (8, 40)), ((0, 0.9), 5e-3, (3, 9))])
def test_the_steps_of_a_thinned_tensor_grow_only_so_far(betas, lr, most):
    options = {"density": 0.005, "total_steps": 12, "betas": betas, **QUIET}
    sampler = SparseSGLD([weights(100, 100)], lr, 100, **options)
    torch.optim.lr_scheduler.StepLR(sampler, 99)
    assert most[0] < [step(sampler)[0] for _ in range(12)][-1] / lr < most[1]


def test_a_script_with_one_cycle_learns_densely_at_first():
    sampler = SparseSGLD([weights(20, 20)], 0.01, 100, total_steps=100)
    densities = [step(sampler) and sampler.density() for _ in range(100)]
    assert 10 < densities.count(1) < 40
    assert 50 < densities.index(0.1) < 85


@pytest.mark.parametrize(
    ("steps", "options", "counts"),
    [
        (200, {"rows": 100}, [1]),
        (1200, {"rows": 100}, [3, 4]),
        (2200, {"rows": 100}, [4, 5, 6]),
        (10**6, {}, range(5, 17)),
        (3000, {"rows": 50_000}, [1, 2]),
        (8000, {"rows": 50_000}, [4, 5]),
        (2000, {"temperature": 1}, [1]),
        (8000, {"temperature": 1}, [4, 5, 6]),
        (1200, {"rows": 100, "size": 40_000}, [2]),
        (60, {"build": SparseSGLD.finetune}, [1]),
        (5000, {"build": SparseSGLD.finetune}, [2, 3, 4]),
    ],
)
def test_a_run_has_as_many_cycles_as_there_is_time_to_learn_in(steps, options, counts):
    assert schedule(steps, **options).cycles in counts


@pytest.mark.parametrize("options", [{"lr": 1e-3, "betas": (0.9, 0.99)}, {"lr": 0.3}])
def test_a_script_with_a_tenth_of_the_usual_lr_gets_fewer_cycles(options):
    def count(lr, steps=2000, **others):
        sampler = SparseSGLD([weights(9, 9)], lr, 100, total_steps=steps, **others)
        return SamplingSchedule(sampler, steps).cycles

    assert 4 < count(steps=8000, **options) < 8
    assert 5 > count(**options) > 2 > count(**options | {"lr": options["lr"] / 10})


@pytest.mark.parametrize(("length", "warns"), [(100, True), (350, False)])
def test_only_cycles_that_are_far_too_short_warn(length, warns, recwarn):
    schedule(2 * length, rows=100, cycles=2)
    assert bool(recwarn) == warns


@pytest.mark.parametrize(("density", "is_sparse"), [(0.2, False), (0.05, True)])
def test_a_table_of_biases_may_take_a_good_part_of_the_budget(density, is_sparse):
    model = nn.ModuleList([nn.Embedding(100, 20), nn.Embedding(100, 1)])
    assert SparseSGLD.auto(model, 100, density).param_groups[0]["sparse"][1] == is_sparse


def test_the_step_size_rises_briefly_holds_and_falls():
    plan, sizes = schedule(200, cycles=1, size=2), []
    for _ in range(200):
        sizes.append(plan.get_last_lr()[0])
        step(plan.optimizer)
        plan.step()
    at_most = [place for place, size in enumerate(sizes) if size == max(sizes)]
    assert 1 < at_most[0] < 20
    assert 60 < at_most[-1] < 160
    assert sizes[-1] < 0.05 * max(sizes)


@pytest.mark.parametrize(
    ("steps", "options", "share"),
    [
        (500, {}, (0.6, 0.8)),
        (3000, {}, (0.75, 0.83)),
        (50_000, {}, (0.8, 0.9)),
        (50_000, {"temperature": 1}, (0.2, 0.4)),
    ],
)
def test_the_budget_lands_with_time_to_settle(steps, options, share):
    state = schedule(steps, cycles=1, **options).optimizer.state_dict()
    assert share[0] < state["sampler"]["settings"]["density_steps"] / steps < share[1]


def samples_of(steps, build=SparseSGLD.auto, rows=100, size=10, **options):
    """Return the steps at which samples are due, without taking those steps."""
    plan = schedule(steps, rows, options.pop("cycles", 1), size, build, **options)
    return [step for step in range(steps + 1) if plan._plan.keep(step) is Keep.SAMPLE]


def test_a_warm_chain_keeps_dozens_of_samples_and_more_if_they_are_cheap():
    assert 30 < len(samples_of(1000, temperature=1)) < 70
    assert 70 < len(samples_of(6000, temperature=1)) < 150
    assert 150 < len(samples_of(20_000, temperature=1)) < 300
    assert len(samples_of(20_000, temperature=1, size=4000)) < 70


def test_fine_tuning_spends_most_steps_on_its_first_cycle():
    def first_cycle(steps, rows):
        return samples_of(steps, SparseSGLD.finetune, rows, cycles=3)[0] / steps

    assert 0.55 < first_cycle(3000, 10) < 0.75
    assert 0.8 < first_cycle(3000, 10**6) < 0.95
    assert 0.7 < first_cycle(200, 10**6) < 0.87


def test_a_restart_keeps_a_trace_of_each_tensor():
    params = [weights(60, 60), weights(20, 20, 9), weights(900)]
    sampler = SparseSGLD.auto(params, 100, 1, lr=1e-9, total_steps=10, cycles=2, **QUIET)
    before = copy.deepcopy(params)
    for _ in range(6):
        step(sampler)
    with torch.no_grad():
        kept = [(p * old).sum() / old.square().sum() for p, old in zip(params, before, strict=True)]
    assert [0.15 < kept[0] < 0.4, 0.1 < kept[1] < 0.4, 0.3 < kept[2] < 0.7] == [True] * 3


def test_a_restart_in_fine_tuning_gives_up_a_part_of_the_change():
    sampler = SparseSGLD.finetune([weights(50, 50)], 9, 0.2, total_steps=30, cycles=2)
    assert 0.1 < min(step(sampler) and sampler.density() for _ in range(26)) < 0.18


@pytest.mark.parametrize(
    ("rows", "left", "temperature"),
    [(1000, 0.1, (0.2, 0.9)), (1000, 0.6, (0, 0.01)), (50_000, 0.1, (0, 0.01))],
)
def test_a_small_classifier_turns_warm_once_its_errors_have_all_but_gone(rows, left, temperature):
    model = mlp()
    sampler = SparseSGLD.auto(model.parameters(), rows, 0.5, total_steps=600, cycles=2)
    backward(model)
    for number in range(301):
        model[2].bias.grad.mul_(left if number == 10 else 1)
        sampler.step()
    assert temperature[0] < sampler.param_groups[0]["temperature"] < temperature[1]


def task_on(model, x, y):
    batches = Batches(source_of((x, y)), model.weight)
    return task_for(model, batches, batches.first(), None, None, None)


def task_of(model, rows=200, is_trained=True, flipped=0.0):
    """The labels are the model's own if it `is_trained`, but for a share of them."""
    x = torch.randn(rows, model.in_features)
    model.weight.data *= 10
    y = model(x).argmax(1) if is_trained else torch.randint(2, (rows,))
    y[: int(flipped * rows)] ^= 1
    return task_on(model, x, y)


@pytest.mark.parametrize(
    ("is_trained", "options", "steps"),
    [
        (False, {"temperature": 0}, (3000, 6000)),
        (True, {"temperature": 0}, (1500, 2000)),
        (True, {}, (1700, 2000)),
    ],
)
def test_sample_takes_fewer_steps_from_a_trained_model(is_trained, options, steps):
    task = task_of(nn.Linear(5, 2), is_trained=is_trained)
    assert steps[0] <= strategy_for(task, 0.5, Wishes(None, 4, None), options).steps <= steps[1]


def test_forks_grow_with_the_rows_and_give_way_to_a_solved_start_if_they_are_short():
    task = task_of(nn.Linear(5, 2))
    task.num_data = 60_000
    usual, short = (strategy_for(task, 0.5, Wishes(x, None, None), {}) for x in (None, 2000))
    assert 3500 < usual.steps < 7000
    assert [(isinstance(x, Keeping), x.count) for x in (usual, short)] == [(False, 4), (True, 1)]


@pytest.mark.parametrize(("inputs", "rows"), [(510_000, 20_000), (10_000, 20)])
def test_a_model_too_large_to_relearn_is_kept_unless_it_is_said_to_know_no_more(inputs, rows):
    task, wishes = task_of(nn.Linear(inputs, 2), 20), Wishes(None, None, None)
    task.num_data = rows
    assert isinstance(strategy_for(task, 0.5, wishes, {}), Keeping)
    assert not isinstance(strategy_for(task, 0.5, wishes, {"pretrained": False}), Keeping)


@pytest.mark.parametrize(
    ("flipped", "temperature"), [(0, (0, 0.01)), (0.06, (0.2, 0.9)), (0.3, (1, 1))]
)
def test_the_more_overconfident_a_cold_network_is_the_warmer_sample_runs(flipped, temperature):
    model = nn.Linear(1, 2, bias=False)
    model.weight.data = torch.tensor([[1.0], [-1.0]]) / 2
    split = warmth.split(task := task_of(model, 5000, flipped=flipped))
    assert 500 <= len(split.held.source.rows) <= 1500
    assert temperature[0] <= warmth.choice(task, split)[0]["temperature"] <= temperature[1]


def test_the_noise_of_a_regression_can_fall_far_within_a_short_chain():
    model, x = nn.Linear(5, 1), torch.randn(99, 5)
    task = task_on(model, x, x[:, 0])
    assert 0.02 < chains.sampler_for(task, 0.9, {}).param_groups[-1]["lr"] < 0.1
