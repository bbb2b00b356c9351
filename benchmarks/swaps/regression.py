"""An MLP on Friedman's function, with a squared error, Adam and `ReduceLROnPlateau`."""

import torch
import torch.nn.functional as F
from sklearn.datasets import make_friedman1
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.data import Scored
from sparse_sgld import Posterior, SparseSGLD

from . import common

args = common.arguments(density=0.1)
columns = (torch.tensor(a).float() for a in make_friedman1(5000, 20, noise=1, random_state=0))
(x, x_test), (y, y_test) = (common.split(args, a.view(5000, -1)) for a in columns)
train_set = TensorDataset(x - 0.5, (y - y.mean()) / y.std())
loader, epochs = DataLoader(train_set, 64, shuffle=True), 50
model = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))

if args.swap:
    swap = common.added(args, len(train_set), epochs * len(loader))
    optimizer = SparseSGLD(model, 3e-3, betas=(0.9, 0.999), **swap)
else:
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=5)
posterior = Posterior(model, optimizer) if args.swap else None

report = common.Report()
for _ in range(epochs):
    total = 0.0
    for inputs, targets in loader:
        optimizer.zero_grad()
        loss = F.mse_loss(model(inputs), targets)
        loss.backward()
        optimizer.step()
        total += loss.item()
    scheduler.step(total)

# The far rows reach twice as far as the others.
scored = Scored(x_test - 0.5, (y_test - y.mean()) / y.std(), 2 * (x_test - 0.5))
report.trained(model, posterior, train_set.tensors, scored)
