"""Two gloo processes on loopback."""

import datetime
import os
import sys

import pytest
import torch
import torch.distributed as distributed
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.nn.parallel import DistributedDataParallel

from sparse_sgld import Posterior, Units
from tests.helpers import WARM, assert_same, backward, batch, mlp, sampler_for, scheduled, train
from tests.loops import sharded
from tests.loops.sharded import CASES, USUAL, network, outcome, run

pytestmark = pytest.mark.filterwarnings("ignore:.*(lost its last|single process|is disabled)")

CAN_SHARD = hasattr(torch.cpu.Stream, "record_event")
needs_fsdp = pytest.mark.skipif(not CAN_SHARD, reason="this torch cannot run FSDP2 on the CPU")

DDP_CASES = {
    "planned": {"total_steps": 12, "cycles": 2, "density_steps": None},
    "ramp": {},
    "centered": {"total_steps": 12, "cycles": 2, "density_steps": None, "prior_center": "initial"},
    "cut at once": {"density_steps": 0},
    "one seed": {"density_steps": 0, "seed": 3},
    "holdout": {"screening": "holdout"},
}


def join(rank, folder, ranks=2):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    store, timeout = f"file://{folder}/store-{ranks}", datetime.timedelta(seconds=120)
    distributed.init_process_group("gloo", store, timeout, ranks, rank)


def work(rank, folder):
    join(rank, folder)
    results = {}
    for name, options in DDP_CASES.items():
        model = mlp(seed=rank)
        # Built before DDP makes the weights agree, as accelerate has it.
        sampler = sampler_for(model, **{"seed": None, **options})
        wrapped = DistributedDataParallel(model)
        if name == "ramp":
            with pytest.warns(RuntimeWarning, match="DistributedDataParallel"):
                sampler.use_sparse_kernels(wrapped)
        for step in range(12):
            sampler.step(lambda wrapped=wrapped, step=step: backward(wrapped, 2 * step + rank))
        results[name] = {"model": model.state_dict(), "sampler": sampler.state_dict()}

    model = mlp(seed=rank)
    sampler, schedule = scheduled(model, steps=24, seed=None, **WARM)
    wrapped = DistributedDataParallel(model)
    for step in range(24):
        sampler.step(lambda step=step: backward(wrapped, 2 * step + rank))
        schedule.step()
    results["scheduled"] = {"model": model.state_dict(), "sampler": sampler.state_dict()}

    model = mlp(seed=rank)
    sampler = sampler_for(model, seed=None, density_steps=0, units=Units(model, batch()[0]))
    wrapped = DistributedDataParallel(model)
    for step in range(30):
        sampler.step(lambda step=step: backward(wrapped, 2 * step + rank))
    results["units"] = {"model": model.state_dict(), "sampler": sampler.state_dict()}

    model = mlp()
    sampler = sampler_for(model, seed=rank)
    sampler.step(lambda: backward(model))
    results["independent"] = model[0].weight.detach()

    wrapped = DistributedDataParallel(mlp())
    with pytest.raises(RuntimeError, match="different seeds"):
        sampler_for(wrapped, seed=rank).step()

    torch.save(results, folder / f"{rank}.pt")
    if CAN_SHARD:
        sharded.work(rank, folder)
    distributed.destroy_process_group()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    # A forked process need not import torch again. Beside a GPU, forking breaks autograd.
    method = "fork" if sys.platform == "linux" and not torch.cuda.is_available() else "spawn"
    torch.multiprocessing.start_processes(work, (folder,), nprocs=2, start_method=method)
    return folder


def test_ranks_share_one_chain_unless_given_seeds(folder):
    first, second = (torch.load(folder / f"{rank}.pt", weights_only=True) for rank in (0, 1))
    for name in (*DDP_CASES, "scheduled"):
        assert_same(first[name], second[name])
        centers = mlp().state_dict() if name == "centered" else {}
        weights = first[name]["model"].items()
        assert sum((x != centers.get(key, 0)).sum() for key, x in weights) == 67
    assert_same(first["units"], second["units"])
    assert not torch.equal(first["independent"], second["independent"])


@pytest.mark.parametrize("case", CASES)
@needs_fsdp
def test_two_ranks_make_the_chain_of_one_process(case, folder):
    torch.testing.assert_close(torch.load(folder / "results.pt")[case], outcome(*run(case)[:2]))


@pytest.mark.parametrize("ranks", [0, 1])
@pytest.mark.parametrize("way", ["by name", "direct"])
@pytest.mark.parametrize("case", ["ramp", "centered"])
@needs_fsdp
def test_what_two_ranks_saved_resumes_on_one(case, way, ranks, folder, tmp_path, request):
    expected = outcome(*run(case)[:2])
    if ranks:
        join(0, tmp_path, ranks)
        request.addfinalizer(distributed.destroy_process_group)
    model = network(ranks=ranks)
    sampler = sampler_for(model, **USUAL | CASES[case] | {"seed": 9, "density": 0.5})
    if way == "by name":
        state = dict(zip(["model", "sampler"], get_state_dict(model, sampler), strict=True))
        dcp.load(state, checkpoint_id=folder / case / way)
        set_state_dict(
            model, sampler, model_state_dict=state["model"], optim_state_dict=state["sampler"]
        )
    else:
        state = {"model": model.state_dict(), "sampler": sampler.state_dict()}
        dcp.load(state, checkpoint_id=folder / case / way)
        sampler.load_state_dict(state["sampler"])
    train(model, sampler, 2)
    torch.testing.assert_close(outcome(model, sampler), expected)


@pytest.mark.parametrize("case", ["ramp", "centered"])
@needs_fsdp
def test_a_posterior_from_shards_opens_in_one_process(case, folder):
    _, sampler, expected = run(case, steps=10)
    posterior = Posterior.load(folder / case / "posterior.safetensors", network())
    assert_same(posterior.inclusion_probability(), expected.inclusion_probability())
    torch.testing.assert_close(posterior.predict(batch()[0]), expected.predict(batch()[0]))
    assert case != "ramp" or torch.load(folder / "results.pt")["summary"] == sampler.summary()
