"""Find the ten true coefficients among 1,000 in the paper's logistic simulation."""

import argparse

import torch
import torch.nn.functional as F

from sparse_sgld import Posterior, SparseSGLD, metrics
from sparse_sgld.datasets import simulate_logistic
from sparse_sgld.models import LogisticRegression

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=3000)
steps = parser.parse_args().steps

X, y, truth = (torch.tensor(array).float() for array in simulate_logistic(1000, 1000, seed=0))
(X, X_test), (y, y_test) = X.split(500), y.split(500)
model = LogisticRegression(1000)
sampler = SparseSGLD(model.parameters(), lr=1.0, num_data=len(y), screen=100, init="empty", seed=0)
posterior = Posterior(model, sampler, burn_in=2 * steps // 3, thin=10)

for _ in range(steps):
    sampler.zero_grad()
    F.binary_cross_entropy_with_logits(model(X), y).backward()
    sampler.step()
    posterior.collect()

selected = posterior.inclusion_probability()["linear.weight"][0] > 0.5
print(f"selected {selected.sum()} columns, {(truth[selected] != 0).sum()} of them true")
print(f"test accuracy {metrics.accuracy(posterior.predict_proba(X_test), y_test):.1%}")
