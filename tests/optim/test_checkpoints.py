import copy
import math

import pytest
import torch

from sparse_sgld import SparseSGLD
from sparse_sgld._kernels.entries import ages_of, entry_of
from sparse_sgld._rules.langevin import OLDEST, moment_mass
from tests.helpers import FIXTURES, assert_same, mlp, sampler_for, through_file, train


@pytest.mark.parametrize(
    ("pause", "screening", "dtype"),
    [
        *((0, "current", dtype) for dtype in (torch.float32, torch.bfloat16)),
        *((2, "holdout", dtype) for dtype in (torch.float32, torch.float16)),
        *((2, "current", dtype) for dtype in (torch.float64, torch.bfloat16)),
        *((12, "holdout", dtype) for dtype in (torch.float32, torch.float64, torch.float16)),
    ],
)
def test_a_run_resumes_bit_for_bit(pause, screening, dtype, device):
    if (device, dtype) == ("mps", torch.float64):
        pytest.skip("MPS has no float64")
    options = {"precondition": True, "lr": 0.005, "screening": screening}
    unbroken, paused, resumed = (mlp(seed).to(device, dtype) for seed in (0, 0, 5))
    train(unbroken, sampler_for(unbroken, **options), 16)
    sampler = sampler_for(paused, **options)
    train(paused, sampler, pause)
    weights, state = through_file((paused.state_dict(), sampler.state_dict()))
    copied = copy.deepcopy((paused, sampler))

    fresh = SparseSGLD(resumed.parameters(), 1.0, 5, init="empty")
    fresh.load_state_dict(state)
    resumed.load_state_dict(weights)
    for model, optimizer in ((paused, sampler), copied, (resumed, fresh)):
        train(model, optimizer, 16 - pause)
        assert_same(model, unbroken)


def test_the_seed_decides_the_chain_and_the_global_stream_is_left_alone():
    def run(global_seed, seed):
        model = mlp()
        torch.manual_seed(global_seed)
        sampler = sampler_for(model, seed=seed)
        stream = torch.get_rng_state()
        train(model, sampler, 3)
        assert torch.equal(torch.get_rng_state(), stream)
        return model[0].weight.tolist()

    assert run(1, None) == run(1, None) != run(2, None)
    assert run(1, 7) == run(2, 7) != run(1, 8)


def spoil_index(state):
    state["state"][0]["active"][-1] = 240


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda state: state["sampler"].update(format_version=8), "version 8.*upgrade"),
        (lambda state: state.pop("sampler"), "not the state_dict of a SparseSGLD"),
        (
            lambda state: state.update(sampler_for(mlp(width=25)).state_dict()),
            r"another model.*0\.weight",
        ),
        (lambda state: state.update(sampler_for(mlp()[0]).state_dict()), "another model"),
        (
            lambda state: state["state"][2].update(velocity=torch.zeros(500)),
            r"2\.weight is damaged",
        ),
        (lambda state: state["state"].pop(3), "damaged"),
        (spoil_index, r"0\.weight is damaged"),
    ],
)
def test_a_bad_checkpoint_is_refused_before_anything_changes(spoil, message):
    model = mlp()
    sampler = sampler_for(model)
    train(model, sampler, 10)
    before, spoiled = through_file(sampler.state_dict()), through_file(sampler.state_dict())
    spoiled["param_groups"][0]["lr"] = 9.0
    spoil(spoiled)
    with pytest.raises(ValueError, match=message):
        sampler.load_state_dict(spoiled)
    assert_same(sampler.state_dict(), before)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_format_opens_whole(version, device):
    saved = torch.load(FIXTURES / f"sampler_v{version}.pt", weights_only=True)
    model = mlp().to(device)
    sampler = SparseSGLD(model.parameters(), 1.0, 5)
    model.load_state_dict(saved["model"])
    sampler.load_state_dict(saved["sampler"])
    sampler.load_state_dict(sampler.state_dict())  # and again, once saved in today's format
    expected = saved["sampler"]
    if version == 3:  # which is stored in the shaped form
        expected = saved["compact"]
    expected["sampler"] |= {
        "format_version": 7,
        "mode": "unplanned",
        "roles": sampler.state_dict()["sampler"]["roles"],
        "plan": None,
        "padding": [],
        "fingerprints": [None] * 4,
    }
    expected["sampler"]["settings"] |= {
        "fall_from": 1,
        "fall_step": 0,
        "fall_delay": 0,
    }
    expected["sampler"]["settings"].pop("uses_relevance", None)
    for group in expected["param_groups"]:
        group.setdefault("recent_lr", 0)
    assert_same(sampler.state_dict(), expected)

    model.zero_grad()
    sampler.step()  # which hands the state to the kernels, and changes nothing
    torch.testing.assert_close(sampler.state_dict()["state"], expected["state"], check_device=False)
    train(model, sampler, 3)
    assert sampler.density() == 67 / 339
    if version == 3:  # older versions drew other random numbers
        torch.testing.assert_close(model.cpu().state_dict(), saved["three_steps_on"])


def test_the_oldest_moments_resume_bit_for_bit():
    ages = torch.arange(1, OLDEST + 1, dtype=torch.int16)
    entry = entry_of(OLDEST, torch.arange(OLDEST), ages, {"moment": torch.ones(OLDEST)})
    assert torch.equal(ages_of(OLDEST, entry), ages)
    masses = moment_mass(ages, math.log(0.999))
    torch.testing.assert_close(masses[1:], entry["moment_mass"][1:], rtol=1e-6, atol=0)


@pytest.mark.parametrize("move_first", [True, False])
def test_the_model_may_move_before_or_after_loading(move_first):
    source = mlp()
    saved = sampler_for(source)
    train(source, saved, 10)
    model = copy.deepcopy(source)
    sampler = sampler_for(model)
    steps = [model.double, lambda: sampler.load_state_dict(saved.state_dict())]
    for step in steps if move_first else steps[::-1]:
        step()
    train(model, sampler, 3)
    train(source, saved, 3)
    assert sampler.state[model[0].weight]["velocity"].dtype == torch.float64
    torch.testing.assert_close(model.float().state_dict(), source.state_dict())


def test_numbers_that_a_conversion_turned_into_text_are_read():
    """`dcp_to_torch_save` does that."""
    model = mlp()
    sampler, fresh = sampler_for(model), sampler_for(mlp())
    train(model, sampler, 10)
    saved = sampler.state_dict()
    fresh.load_state_dict(saved | {"state": {str(k): x for k, x in saved["state"].items()}})
    assert_same(fresh, sampler)
