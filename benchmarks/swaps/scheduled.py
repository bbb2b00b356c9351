"""An MLP with Adam on few images, under any of the usual schedulers."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader

from sparse_sgld import Posterior, SparseSGLD

from . import common

args = common.arguments(0.1, ("cosine", "steps", "one-cycle", "plateau", "by hand", "none"))
train_set, scored = common.images(args, 10_000)
loader, epochs = DataLoader(train_set, 64, shuffle=True), 24
model = nn.Sequential(
    nn.Flatten(), nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 128), nn.ReLU(), nn.Linear(128, 10)
)
steps = epochs * len(loader)

if args.swap:
    swap = common.added(args, len(train_set), steps)
    optimizer = SparseSGLD(model, 1e-3, betas=(0.9, 0.999), **swap)
else:
    optimizer = torch.optim.Adam(model.parameters(), 1e-3)
posterior = Posterior(model, optimizer) if args.swap else None
each_step = each_epoch = None
if args.scheduler == "cosine":
    each_step = lr_scheduler.CosineAnnealingLR(optimizer, steps)
elif args.scheduler == "one-cycle":
    each_step = lr_scheduler.OneCycleLR(optimizer, 1e-3, steps)
elif args.scheduler == "steps":
    each_epoch = lr_scheduler.StepLR(optimizer, epochs // 3, 0.1)
elif args.scheduler == "plateau":
    plateau = lr_scheduler.ReduceLROnPlateau(optimizer, patience=2)

report = common.Report()
for epoch in range(epochs):
    if args.scheduler == "by hand":
        optimizer.param_groups[0]["lr"] = 1e-3 * 0.85**epoch
    total = 0.0
    for x, y in loader:
        optimizer.zero_grad()
        loss = F.cross_entropy(model(x), y)
        loss.backward()
        optimizer.step()
        total += loss.item()
        if each_step:
            each_step.step()
    if each_epoch:
        each_epoch.step()
    if args.scheduler == "plateau":
        plateau.step(total)
report.trained(model, posterior, train_set.tensors, scored)
