"""A first tutorial's MLP, with plain SGD."""

import torch
from torch import nn
from torch.utils.data import DataLoader

from sparse_sgld import Posterior, SparseSGLD

from . import common

args = common.arguments(density=0.1)
train_set, test_set = common.images(args, 30_000)
loader, epochs = DataLoader(train_set, batch_size=64, shuffle=True), 8
model = nn.Sequential(
    nn.Flatten(), nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 128), nn.ReLU(), nn.Linear(128, 10)
)
loss_fn = nn.CrossEntropyLoss()

if args.swap:
    swap = {"num_data": len(train_set), "density": args.density}
    optimizer = SparseSGLD(model.parameters(), lr=0.05, total_steps=epochs * len(loader), **swap)
    posterior = Posterior(model, optimizer)
else:
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05)

report = common.Report()
for _ in range(epochs):
    for x, y in loader:
        loss_fn(model(x), y).backward()
        optimizer.step()
        optimizer.zero_grad()
report.trained()

x, y = test_set.tensors
with torch.no_grad():
    report.classes(posterior.predict_proba(x) if args.swap else model(x).softmax(1), y)
