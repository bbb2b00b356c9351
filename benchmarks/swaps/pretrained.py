"""Transfer learning: a pretrained ResNet-18 with a new head, SGD with momentum, and `StepLR`."""

import timm
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader

from sparse_sgld import Posterior, SparseSGLD

from . import common

args = common.arguments(density=0.3)
train_set, scored = common.images(args, 2048, 4000)
loader, epochs = DataLoader(train_set, 32, shuffle=True), 5
model = timm.create_model("resnet18.a1_in1k", pretrained=True, in_chans=1, num_classes=10)

if args.swap:
    swap = common.added(args, len(train_set), epochs * len(loader))
    optimizer = SparseSGLD(model, lr=0.01, momentum=0.9, **swap)
else:
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01, momentum=0.9)
scheduler = torch.optim.lr_scheduler.StepLR(optimizer, step_size=3, gamma=0.1)
posterior = Posterior(model, optimizer) if args.swap else None

report = common.Report()
for _ in range(epochs):
    for x, y in loader:
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step()
    scheduler.step()
report.trained(model, posterior, train_set.tensors, scored)
