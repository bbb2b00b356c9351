"""Two convolutions on few images, with SGD, momentum, weight decay and a cosine."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from sparse_sgld import Posterior, SparseSGLD

from . import common

args = common.arguments(0.1, ("cosine", "none"))
train_set, scored = common.images(args, 10_000)
loader, epochs = DataLoader(train_set, 64, shuffle=True), 20
model = nn.Sequential(
    nn.Conv2d(1, 16, 5, 2, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU(), nn.Flatten(),
    nn.Linear(32 * 7 * 7, 128), nn.ReLU(), nn.Linear(128, 10),
)  # fmt: skip

if args.swap:
    swap = common.added(args, len(train_set), epochs * len(loader))
    optimizer = SparseSGLD(model, 0.03, momentum=0.9, weight_decay=5e-4, **swap)
else:
    optimizer = torch.optim.SGD(model.parameters(), 0.03, momentum=0.9, weight_decay=5e-4)
posterior = Posterior(model, optimizer) if args.swap else None
if args.scheduler == "cosine":
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)

report = common.Report()
for _ in range(epochs):
    for x, y in loader:
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step()
    if args.scheduler == "cosine":
        scheduler.step()
report.trained(model, posterior, train_set.tensors, scored)
