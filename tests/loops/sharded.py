"""Runs with uneven FSDP2 shards or with none, for `test_distributed`."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Shard, distribute_tensor

from sparse_sgld import Posterior, SamplingSchedule, _kernels
from tests.helpers import backward, batch, sampler_for, train

USUAL = {"precondition": True, "lr": 0.005}
CASES = {
    "ramp": {},
    "cut at once": {"density_steps": 0},
    "trimmed": {"density_steps": 1, "screen": 1},
    "prior": {"density": None, "u": 0.3, "screening": "holdout"},
    "ties": {"lr": 0.0, "spike_precision": 2.0**50, "precondition": False, "boost": False},
    "nonzero": {"init": "nonzero"},
    "reference": {},
    "scheduled": {"slab_precision": "learn"},
    "planned": {"total_steps": 12, "cycles": 2, "density_steps": None, "density": 0.4},
    "centered": {"total_steps": 12, "cycles": 2, "density_steps": None, "prior_center": "initial"},
}


def network(case="ramp", ranks=0):
    """Of 25 rows the ranks get 13 and 12, and of a single row one gets none."""
    torch.manual_seed(0)
    layers = nn.Linear(10, 25), nn.Tanh(), nn.Linear(25, 1), nn.Linear(1, 3)
    model = nn.Sequential(*layers)
    if case == "ties":
        for layer in (model[0], model[2], model[3]):
            layer.weight.data.sign_()
    if case == "nonzero":
        model[0].weight.data[::2] = 0
    if ranks:
        mesh = init_device_mesh("cpu", (ranks,))
        fully_shard(model[0], mesh=mesh)
        fully_shard(model, mesh=mesh)
    return model


def outcome(model, sampler):
    def whole(tensor):
        return tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor

    masks = [whole(sampler.mask(parameter)) for parameter in model.parameters()]
    return [whole(parameter.detach()) for parameter in model.parameters()], masks, sampler.density()


def run(case, ranks=0, steps=12):
    model = network(case, ranks)
    with pytest.MonkeyPatch.context() as patch:
        if case == "reference" and ranks:
            patch.setattr(_kernels, "choose", lambda *_: _kernels.Reference)
        sampler = sampler_for(model, **USUAL | CASES[case])
        posterior = Posterior(model, sampler, thin=1 if "total_steps" in CASES[case] else 3)
        if case == "scheduled":
            schedule = SamplingSchedule(sampler, steps, 2)
            sampler.register_step_post_hook(lambda *_: schedule.step())
            posterior = Posterior(model, sampler, schedule=schedule)
        train(model, sampler, steps, posterior)
    return model, sampler, posterior


def work(rank, folder):
    results = {case: outcome(*run(case, 2)[:2]) for case in CASES}
    for case in ("centered", "ramp"):
        model, sampler, posterior = run(case, 2, steps=10)
        weights, state = get_state_dict(model, sampler)
        dcp.save({"model": weights, "sampler": state}, checkpoint_id=folder / case / "by name")
        state = {"model": model.state_dict(), "sampler": sampler.state_dict()}
        dcp.save(state, checkpoint_id=folder / case / "direct")
        if rank == 0:  # none of these waits for the other rank
            posterior.save(folder / case / "posterior.safetensors")
            torch.save({**results, "summary": sampler.summary()}, folder / "results.pt")
    with pytest.raises(ValueError, match="unsharded copy"):
        posterior.predict(batch()[0])

    backward(model)
    if rank == 1:
        model[0].weight.grad.to_local().fill_(torch.nan)
    with pytest.raises(FloatingPointError, match=r"0\.weight"):
        sampler.step()
    with pytest.raises(RuntimeError, match="different seeds"):
        sampler_for(network(ranks=2), seed=rank).step()
    columns = distribute_tensor(torch.ones(4, 4), model[0].weight.device_mesh, [Shard(1)])
    with pytest.raises(ValueError, match="first dimension"):
        sampler_for([nn.Parameter(columns)])
