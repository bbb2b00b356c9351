"""Transfer learning: a pretrained ResNet-18 with a new head, SGD with momentum, and `StepLR`."""

import timm
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader

from sparse_sgld import Posterior, SparseSGLD

from . import common

args = common.arguments(density=0.3)
train_set, test_set = common.images(args, 2048, 4000)
loader, epochs = DataLoader(train_set, batch_size=32, shuffle=True), 5
model = timm.create_model("resnet18.a1_in1k", pretrained=True, in_chans=1, num_classes=10)

if args.swap:
    swap = {"num_data": len(train_set), "density": args.density}
    steps = epochs * len(loader)
    optimizer = SparseSGLD(model.parameters(), lr=0.01, momentum=0.9, total_steps=steps, **swap)
    posterior = Posterior(model, optimizer)
else:
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01, momentum=0.9)
scheduler = torch.optim.lr_scheduler.StepLR(optimizer, step_size=3, gamma=0.1)

report = common.Report()
for _ in range(epochs):
    for x, y in loader:
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step()
    scheduler.step()
report.trained()

x, y = test_set.tensors
with torch.no_grad():
    report.classes(posterior.predict_proba(x) if args.swap else model.eval()(x).softmax(1), y)
