"""An autoencoder with a squared error, and Adam with a little weight decay."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from sparse_sgld import Posterior, SparseSGLD

from . import common

args = common.arguments(density=0.1)
train_set, test_set = common.images(args, 20_000)
loader, epochs = DataLoader(train_set, batch_size=128, shuffle=True), 10
model = nn.Sequential(
    nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 32), nn.Linear(32, 256), nn.ReLU(),
    nn.Linear(256, 784),
)  # fmt: skip

if args.swap:
    swap = {"num_data": 784 * len(train_set), "density": args.density, "betas": (0.9, 0.999)}
    steps = epochs * len(loader)
    optimizer = SparseSGLD(model.parameters(), 1e-3, weight_decay=1e-5, total_steps=steps, **swap)
    posterior = Posterior(model, optimizer)
else:
    optimizer = torch.optim.Adam(model.parameters(), 1e-3, weight_decay=1e-5)

report = common.Report()
for _ in range(epochs):
    for x, _ in loader:
        optimizer.zero_grad()
        F.mse_loss(model(x.flatten(1)), x.flatten(1)).backward()
        optimizer.step()
report.trained()

x = test_set.tensors[0].flatten(1)
with torch.no_grad():
    report.values(posterior.predict(x).mean(0) if args.swap else model(x), x)
