"""FSDP2 on two gloo ranks, whose shards are uneven, against a single process."""

import pytest
import torch
import torch.distributed as distributed
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Shard, distribute_tensor

from sparse_sgld import Posterior, _kernels
from tests.helpers import assert_same, backward, batch, sampler_for, train
from tests.loops.test_distributed import join

pytestmark = pytest.mark.filterwarnings("ignore:.*(lost its last|single process|is disabled)")

USUAL = {"precondition": True, "lr": 0.005}
CASES = {
    "ramp": {},
    "cut at once": {"density_steps": 0},
    "trimmed": {"density_steps": 1, "screen": 1},
    "prior": {"density": None, "u": 0.3, "screening": "holdout"},
    "ties": {"lr": 0.0, "spike_precision": 2.0**50, "precondition": False, "boost": False},
    "nonzero": {"init": "nonzero"},
    "reference": {},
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
        posterior = Posterior(model, sampler, thin=3)
        train(model, sampler, steps, posterior)
    return model, sampler, posterior


def work(rank, folder):
    join(rank, folder)
    results = {case: outcome(*run(case, 2)[:2]) for case in CASES}
    model, sampler, posterior = run("ramp", 2, steps=6)
    weights, state = get_state_dict(model, sampler)
    dcp.save({"model": weights, "sampler": state}, checkpoint_id=folder / "by name")
    state = {"model": model.state_dict(), "sampler": sampler.state_dict()}
    dcp.save(state, checkpoint_id=folder / "direct")
    if rank == 0:  # none of these waits for the other rank
        posterior.save(folder / "posterior.safetensors")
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
    distributed.destroy_process_group()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if not hasattr(torch.cpu.Stream, "record_event"):
        pytest.skip("this torch cannot run FSDP2 on the CPU")
    folder = tmp_path_factory.mktemp("sharded")
    torch.multiprocessing.spawn(work, (folder,), nprocs=2)
    return folder


@pytest.mark.parametrize("case", CASES)
def test_two_ranks_make_the_chain_of_one_process(case, folder):
    torch.testing.assert_close(torch.load(folder / "results.pt")[case], outcome(*run(case)[:2]))


@pytest.mark.parametrize("ranks", [0, 1])
@pytest.mark.parametrize("way", ["by name", "direct"])
def test_what_two_ranks_saved_resumes_on_one(way, ranks, folder, tmp_path, request):
    expected = outcome(*run("ramp")[:2])
    if ranks:
        join(0, tmp_path, ranks)
        request.addfinalizer(distributed.destroy_process_group)
    model = network(ranks=ranks)
    sampler = sampler_for(model, **USUAL | {"seed": 9, "density": 0.5})
    if way == "by name":
        state = dict(zip(["model", "sampler"], get_state_dict(model, sampler), strict=True))
        dcp.load(state, checkpoint_id=folder / way)
        set_state_dict(
            model, sampler, model_state_dict=state["model"], optim_state_dict=state["sampler"]
        )
    else:
        state = {"model": model.state_dict(), "sampler": sampler.state_dict()}
        dcp.load(state, checkpoint_id=folder / way)
        sampler.load_state_dict(state["sampler"])
    train(model, sampler, 6)
    torch.testing.assert_close(outcome(model, sampler), expected)


def test_a_posterior_from_shards_opens_in_one_process(folder):
    _, sampler, expected = run("ramp", steps=6)
    posterior = Posterior.load(folder / "posterior.safetensors", network())
    assert_same(posterior.inclusion_probability(), expected.inclusion_probability())
    torch.testing.assert_close(posterior.predict(batch()[0]), expected.predict(batch()[0]))
    assert torch.load(folder / "results.pt")["summary"] == sampler.summary()
