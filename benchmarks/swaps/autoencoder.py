"""An autoencoder with a squared error, and Adam with a little weight decay."""

import torch
import torch.nn.functional as F
from torch import nn

from sparse_sgld import Posterior, SparseSGLD

from . import common

args = common.arguments(density=0.1)
train_set, x_test, y_test, digits = common.images(args, 20_000)
loader, epochs = common.shuffled(args, train_set, 128), 10
model = nn.Sequential(
    nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 32), nn.Linear(32, 256), nn.ReLU(),
    nn.Linear(256, 784),
)  # fmt: skip

if args.swap:
    swap = common.added(args, 784 * len(train_set), epochs * len(loader))
    optimizer = SparseSGLD(model, 1e-3, betas=(0.9, 0.999), weight_decay=1e-5, **swap)
else:
    optimizer = torch.optim.Adam(model.parameters(), 1e-3, weight_decay=1e-5)
posterior = Posterior(model, optimizer) if args.swap else None

report = common.Report()
for _ in range(epochs):
    for x, _ in loader:
        optimizer.zero_grad()
        F.mse_loss(model(x.flatten(1)), x.flatten(1)).backward()
        optimizer.step()
report.trained(model, posterior)
report.values(x_test.flatten(1), x_test.flatten(1), digits.flatten(1))
