"""Sample on several processes, on the CPU: one shared chain, or with --independent one each.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py [--independent]
"""

import argparse

import torch
import torch.distributed as distributed
import torch.nn.functional as F
from torch import nn

from sparse_sgld import Posterior, SparseSGLD, metrics
from sparse_sgld.datasets import simulate_logistic

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--independent", action="store_true")
parser.add_argument("--steps", type=int, default=600)
options = parser.parse_args()
independent, steps = options.independent, options.steps

distributed.init_process_group("gloo")
rank, ranks = distributed.get_rank(), distributed.get_world_size()
X, y, _ = (torch.tensor(array).float() for array in simulate_logistic(5000, 100, seed=0))
(X, X_test), (y, y_test) = X.split(4000), y.long().split(4000)

torch.manual_seed(rank)  # each rank draws batches of its own
model = nn.Sequential(nn.Linear(100, 64), nn.ReLU(), nn.Linear(64, 2))
network = model if independent else nn.parallel.DistributedDataParallel(model)
# num_data is the whole training set, on every rank. With seed=None the ranks share one seed.
sampler = SparseSGLD(
    network.parameters(),
    lr=0.02,
    num_data=len(y),
    momentum=0.9,
    density=0.05,
    density_steps=steps // 2,
    seed=rank if independent else None,
)
posterior = Posterior(network, sampler, burn_in=2 * steps // 3, thin=20)

for _ in range(steps):
    rows = torch.randint(len(y), (64,))
    sampler.zero_grad()
    F.cross_entropy(network(X[rows]), y[rows]).backward()
    sampler.step()
    posterior.collect()

if independent:
    states = [{}] * ranks
    distributed.all_gather_object(states, posterior.state_dict())
    chains = [Posterior(model, None) for _ in states]
    for chain, state in zip(chains, states, strict=True):
        chain.load_state_dict(state)
    posterior = Posterior.merge(chains)
if rank == 0:
    accuracy = metrics.accuracy(posterior.predict_proba(X_test), y_test)
    print(
        f"{len(set(posterior.chains))} chain(s), {len(posterior)} samples, accuracy {accuracy:.1%}"
    )
distributed.destroy_process_group()
