"""A first tutorial's MLP, with plain SGD."""

import torch
from torch import nn
from torch.utils.data import DataLoader

from sparse_sgld import Posterior, SparseSGLD

from . import common

args = common.arguments(density=0.1)
train_set, scored = common.images(args, 30_000)
loader, epochs = DataLoader(train_set, 64, shuffle=True), 8
model = nn.Sequential(
    nn.Flatten(), nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 128), nn.ReLU(), nn.Linear(128, 10)
)
loss_fn = nn.CrossEntropyLoss()

if args.swap:
    swap = common.added(args, len(train_set), epochs * len(loader))
    optimizer = SparseSGLD(model, lr=0.05, **swap)
else:
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05)
posterior = Posterior(model, optimizer) if args.swap else None

report = common.Report()
for _ in range(epochs):
    for x, y in loader:
        loss_fn(model(x), y).backward()
        optimizer.step()
        optimizer.zero_grad()
report.trained(model, posterior, train_set.tensors, scored)
