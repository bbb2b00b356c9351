import copy

import pytest
import torch
from torch import nn

from sparse_sgld import CyclicalLR, Posterior
from tests.helpers import assert_same, backward, mlp, sampler_for, train


def collected(steps, seed=1, **options):
    model = mlp()
    sampler = sampler_for(model, seed=seed)
    posterior = Posterior(model, sampler, **options)
    train(model, sampler, steps, posterior)
    return posterior


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"burn_in": 20, "thin": 4}, [24, 28]),
        ({"burn_in": 10, "cycle_steps": 10}, [20, 30]),
        ({"cycle_steps": 15, "per_cycle": 2, "thin": 3}, [12, 15, 27, 30]),
        ({"max_samples": 4}, [8, 16, 24]),
        ({"max_samples": 1}, [16]),
    ],
)
def test_which_steps_are_kept(options, steps):
    assert collected(30, **options).steps == steps


def test_a_step_is_collected_once():
    posterior = collected(3)
    assert not posterior.collect()
    assert len(posterior) == 3


def test_the_schedule_falls_and_starts_again():
    model = mlp()
    sampler = sampler_for(model, lr=0.1)
    scheduler, rates = CyclicalLR(sampler, 3), []
    for _ in range(5):
        rates.append(sampler.param_groups[0]["lr"])
        train(model, sampler, 1)
        scheduler.step()
    assert rates == pytest.approx([0.1, 0.075, 0.025, 0.1, 0.075])


def test_merged_chains_stay_apart():
    first, second = collected(2), collected(3, seed=2)
    merged = Posterior.merge([Posterior.merge([first, second]), first])
    assert merged.chains == [0, 0, 1, 1, 1, 2, 2]
    assert_same(merged.load_sample(4, mlp(7)), second.load_sample(-1, mlp(8)))
    with pytest.raises(ValueError, match="another architecture"):
        Posterior.merge([first, Posterior(mlp(width=5), None)])


def test_samples_and_their_statistics_are_those_of_the_run(device):
    model = nn.Sequential(*mlp(), nn.BatchNorm1d(3), nn.Linear(3, 3).requires_grad_(False)).to(
        device
    )
    sampler = sampler_for(model[:4], density=0.5)
    posterior, states, masks = Posterior(model, sampler), [], []
    for _ in range(10):
        train(model, sampler, 1, posterior)
        states.append(copy.deepcopy(model.state_dict()))
        masks.append(sampler.mask(model[0].weight))
    for index, state in enumerate(states):
        assert_same(posterior.load_sample(index, copy.deepcopy(model)).state_dict(), state)
    weights = torch.stack([state["0.weight"] for state in states]).cpu()
    torch.testing.assert_close(posterior.mean()["0.weight"], weights.mean(0))
    torch.testing.assert_close(posterior.std()["0.weight"], weights.std(0, correction=0))
    included = posterior.inclusion_probability()
    torch.testing.assert_close(included["0.weight"], torch.stack(masks).float().mean(0).cpu())
    assert included["4.weight"].eq(1).all()
    assert len(posterior.state_dict()["tensors"]["values/4.weight"]) == 9  # frozen: stored once


def test_misuse_is_explained():
    model = mlp()
    sampler = sampler_for(model)
    with pytest.raises(RuntimeError, match=r"no samples yet.*take a step"):
        Posterior(model, sampler, burn_in=5).mean()
    with pytest.raises(ValueError, match="thin must be"):
        Posterior(model, sampler, thin=0)
    with pytest.raises(ValueError, match="none of this model's"):
        Posterior(mlp(), sampler)
    with pytest.raises(TypeError, match="must be a SparseSGLD"):
        Posterior(model, torch.optim.SGD(model.parameters()))
    with pytest.raises(IndexError, match="holds 2"):
        collected(2).load_sample(2, model)
    posterior = Posterior(model, sampler)
    posterior.load_state_dict(collected(5).state_dict())
    backward(model)
    sampler.step()
    with pytest.raises(RuntimeError, match="same checkpoint"):
        posterior.collect()
