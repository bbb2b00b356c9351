"""A small ResNet: Nesterov momentum, no decay on norms and biases, warm-up, and an EMA copy."""

import torch
import torch.nn.functional as F
from torch.optim.lr_scheduler import CosineAnnealingLR, LinearLR, SequentialLR
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.utils.data import DataLoader

from benchmarks.networks import small_resnet
from sparse_sgld import Posterior, SparseSGLD

from . import common

args = common.arguments(density=0.1)
train_set, scored = common.images(args, 12_800)
loader, epochs = DataLoader(train_set, 64, shuffle=True), 6
model = small_resnet()
ema = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.99), use_buffers=True)
groups = [
    {"params": [p for p in model.parameters() if p.dim() > 1], "weight_decay": 5e-4},
    {"params": [p for p in model.parameters() if p.dim() == 1], "weight_decay": 0.0},
]
steps = epochs * len(loader)

if args.swap:
    swap = common.added(args, len(train_set), steps)
    optimizer = SparseSGLD(groups, lr=0.1, momentum=0.9, nesterov=True, model=model, **swap)
else:
    optimizer = torch.optim.SGD(groups, lr=0.1, momentum=0.9, nesterov=True)
rise = steps // 12
phases = [LinearLR(optimizer, 0.01, total_iters=rise), CosineAnnealingLR(optimizer, steps - rise)]
scheduler = SequentialLR(optimizer, phases, [rise])
posterior = Posterior(model, optimizer) if args.swap else None

report = common.Report()
for _ in range(epochs):
    for x, y in loader:
        optimizer.zero_grad(set_to_none=True)
        F.cross_entropy(model(x), y).backward()
        optimizer.step()
        scheduler.step()
        ema.update_parameters(model)
report.trained(model, posterior, train_set.tensors, scored)

if args.swap:
    optimizer.mask_copy(ema, model)
with torch.no_grad():
    share = float((ema.eval()(scored.x).argmax(1) == scored.y).float().mean())
report.figures["EMA copy's accuracy"] = 100 * share
