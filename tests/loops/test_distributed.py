"""Two gloo processes on loopback."""

import datetime
import os
import sys

import pytest
import torch
import torch.distributed as distributed
from torch.nn.parallel import DistributedDataParallel

from tests.helpers import assert_same, backward, mlp, sampler_for

CASES = {
    "ramp": {},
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
    for name, options in CASES.items():
        model = mlp(seed=rank)
        # Built before DDP makes the weights agree, as accelerate has it.
        sampler = sampler_for(model, **{"seed": None, **options})
        network = DistributedDataParallel(model)
        with pytest.warns(RuntimeWarning, match="DistributedDataParallel"):
            sampler.use_sparse_kernels(network)
        for step in range(12):
            sampler.step(lambda network=network, step=step: backward(network, 2 * step + rank))
        results[name] = {"model": model.state_dict(), "sampler": sampler.state_dict()}

    model = mlp()
    sampler = sampler_for(model, seed=rank)
    sampler.step(lambda: backward(model))
    results["independent"] = model[0].weight.detach()

    network = DistributedDataParallel(mlp())
    with pytest.raises(RuntimeError, match="different seeds"):
        sampler_for(network, seed=rank).step()

    torch.save(results, folder / f"{rank}.pt")
    distributed.destroy_process_group()


def test_ranks_share_one_chain_unless_given_seeds(tmp_path):
    torch.multiprocessing.spawn(work, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt", weights_only=True) for rank in (0, 1))
    for name in CASES:
        assert_same(first[name], second[name])
        assert sum(tensor.count_nonzero() for tensor in first[name]["model"].values()) == 67
    assert not torch.equal(first["independent"], second["independent"])
