"""Find the ten true coefficients among 1,000 in the paper's linear simulation, with SparseSGLD."""

import argparse

import torch
import torch.nn.functional as F

from sparse_sgld import Posterior, SparseSGLD
from sparse_sgld.datasets import simulate_linear
from sparse_sgld.models import LinearRegression

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=2000)
steps = parser.parse_args().steps

X, y, truth = (torch.tensor(array).float() for array in simulate_linear(500, 1000, seed=0))
model = LinearRegression(1000)
# On a linear model the score's squared term lets noise in, so boost is off.
sampler = SparseSGLD(
    model.parameters(), lr=0.2, num_data=len(y), screen=100, boost=False, init="empty", seed=0
)
posterior = Posterior(model, sampler, burn_in=steps // 2, thin=2)

for _ in range(steps):
    sampler.zero_grad()
    (F.mse_loss(model(X), y) / 2).backward()  # the mean negative log-likelihood at unit noise
    sampler.step()
    posterior.collect()

selected = posterior.inclusion_probability()["linear.weight"][0] > 0.5
mean, std = posterior.mean()["linear.weight"][0], posterior.std()["linear.weight"][0]
print(f"selected {selected.sum()} columns, {(truth[selected] != 0).sum()} of them true")
for j in selected.nonzero().flatten().tolist():
    print(f"column {j:3}: {mean[j]:6.2f} ± {std[j]:.2f}, truth {truth[j]:6.2f}")
