"""An autoencoder with a squared error, and Adam with a little weight decay."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from benchmarks.data import Scored
from sparse_sgld import Posterior, SparseSGLD

from . import common

args = common.arguments(density=0.1)
train_set, scored = common.images(args, 20_000)
loader, epochs = DataLoader(train_set, 128, shuffle=True), 10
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

x, known = scored.x.flatten(1), train_set.tensors[0].flatten(1)
scored = Scored(x, x, scored.far.flatten(1), unseen=scored.unseen.flatten(1))
report.trained(model, posterior, (known, known), scored)
