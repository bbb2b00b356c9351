import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from sparse_sgld import Posterior, SamplingSchedule, SparseSGLD
from sparse_sgld._plan.plan import Keep
from sparse_sgld.optim.status import Status
from tests.helpers import FIXTURES, WARM, Run, assert_same, batch, mlp, through_file, train


@given(
    st.integers(1, 9), st.integers(5, 120), st.integers(0, 8), st.booleans(), st.integers(1, 10**6)
)
def test_every_cycle_ends_in_a_sample_and_none_comes_before_the_landing(
    n, length, rest, warm, rows
):
    total = n * length + rest
    cycles = Status(
        SparseSGLD.auto(mlp(), rows, 0.2, total_steps=total, cycles=n, temperature=warm + 0)
    ).plan
    due = [steps for steps in range(total + 9) if cycles.keep(steps) is Keep.SAMPLE]
    assert {total * i // n for i in range(1, n + 1)} <= set(due)
    assert all(cycles.fall(steps - 1)[1] <= steps <= total for steps in due)
    assert all(0 < cycles.at(step).lr <= 1 for step in range(total + 9))
    assert len({cycles.fall(step) for step in range(total + 9)}) == n


def test_samples_meet_the_budget_differ_and_predict_well():
    run = Run(steps=900, cycles=3)
    densities = [run.on(1).sampler.density() for _ in range(900)]
    assert run.posterior.steps == [300, 600, 900]
    assert [densities[step] for step in (299, 300, 599, 600)] == [67 / 339, 1, 67 / 339, 1]
    included = run.posterior.inclusion_probability()["0.weight"]
    assert (included == 1).sum() < 0.7 * (included > 0).sum()
    x, y = batch(10_000)
    each = run.posterior.predict(x).log_softmax(2)[:, range(16), y].mean()
    assert run.posterior.log_likelihood(x, y).mean() > each - 0.03 > -0.3


@pytest.mark.parametrize("cut", [0, 7, 20, 21, 37])
@pytest.mark.parametrize("options", [{}, WARM], ids=["cold", "warm"])
def test_a_checkpoint_goes_on_bit_for_bit(cut, options):
    saved = through_file(Run(**options).on(cut).state_dict())
    resumed = Run(seed=5, steps=999, cycles=1)
    resumed.load_state_dict(saved)
    assert_same(resumed.on(40 - cut).state_dict(), Run(**options).on(40).state_dict())


def test_a_schedule_built_after_loading_goes_on_too():
    saved, run = through_file(Run(**WARM).on(21).state_dict()), Run(seed=5)
    run.model.load_state_dict(saved["model"])
    run.sampler.load_state_dict(saved["sampler"])
    run.schedule = SamplingSchedule(run.sampler, 40, 2)
    run.posterior = Posterior(run.model, run.sampler, schedule=run.schedule)
    assert_same(run.on(19).model, Run(**WARM).on(40).model)


def test_format_1_opens():
    saved = torch.load(FIXTURES / "schedule_v1.pt", weights_only=True)
    run = Run(seed=5, steps=999, cycles=1)
    run.load_state_dict(saved)
    assert_same(run.schedule.state_dict(), saved["schedule"])
    assert run.on(21).posterior.steps[-1] == 40
    assert run.sampler.density() == 67 / 339
    with pytest.raises(ValueError, match="upgrade"):
        run.schedule.load_state_dict(saved["schedule"] | {"format_version": 2})
    with pytest.raises(ValueError, match="not the state_dict"):
        run.schedule.load_state_dict({"last_epoch": 3})


def test_a_restart_spares_trained_and_frozen_tensors_whatever_the_layout(device):
    def restarted(layout):
        torch.manual_seed(0)
        fresh = nn.Parameter((0.1 * torch.randn(20, 20, 3, 3)).to(device, memory_format=layout))
        trained = nn.Parameter((torch.randn(40, 40) * torch.rand(40, 1)).to(device))
        params = [fresh, trained, nn.Parameter(torch.randn(5, 5).to(device), requires_grad=False)]
        sampler = SparseSGLD(params, 0, 100, density=1, seed=0)
        schedule, before = SamplingSchedule(sampler, 10, 2), [p.detach().clone() for p in params]
        fresh.grad, trained.grad = torch.zeros_like(fresh), torch.zeros_like(trained)
        for _ in range(6):
            sampler.step()
            schedule.step()
            schedule.step()
        assert all(map(torch.equal, before[1:], params[1:]))
        return before[0].flatten(), fresh.detach().flatten()

    before, after = restarted(torch.contiguous_format)
    assert torch.equal(after, restarted(torch.channels_last)[1])
    assert float(after @ before / (before @ before)) == pytest.approx(0.2, abs=0.05)
    assert float(after.std()) == pytest.approx(0.1 * 1.04**0.5, rel=0.05)


def test_misuse_is_named():
    run = Run()
    with pytest.raises(ValueError, match="too few"):
        SamplingSchedule(run.sampler, 10, 5)
    with pytest.raises(TypeError, match="must be a SparseSGLD"):
        SamplingSchedule(torch.optim.SGD(mlp().parameters()), 10)
    with pytest.raises(ValueError, match="this posterior's sampler"):
        Posterior(run.model, run.sampler, schedule=Run().schedule)
    with pytest.raises(ValueError, match="drop thin"):
        Posterior(run.model, run.sampler, thin=5, schedule=run.schedule)
    train(run.model, run.sampler, 2)
    for call in (run.schedule.step, run.posterior.collect):
        with pytest.raises(RuntimeError, match="after every step"):
            call()
    with pytest.warns(RuntimeWarning, match="as schedule"):
        Posterior(run.model, run.sampler).collect()


@given(st.integers(15, 2000), st.integers(1, 10**7))
def test_fine_tunings_first_cycle_has_the_time_to_learn_and_the_others_are_gentler(total, rows):
    cycles = Status(SparseSGLD.finetune(mlp(), rows, 0.2, total_steps=total, cycles=3)).plan
    ends = [
        step
        for step in range(max(2 * total // 3 - 2, 0), total + 1)
        if cycles.keep(step) is Keep.SAMPLE
    ]
    assert len(ends) == 3
    assert ends[-1] == total
    assert ends[0] >= 0.93 * min(4 * rows**0.6, 0.9 * total, total - 45) - 1
    assert max(cycles.at(step).lr for step in range(ends[0], ends[1])) <= 0.5
