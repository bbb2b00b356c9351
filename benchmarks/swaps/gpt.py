"""A small GPT on characters: AdamW with decay groups, `lr` set by hand, and clipping."""

import math

import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.data import Scored, with_random_tokens
from benchmarks.networks import BLOCK, GPT
from sparse_sgld import Posterior, SparseSGLD

from . import common

args = common.arguments(density=0.1)
STEPS, LR = 1000, 2e-3


def lr_at(step: int) -> float:
    if step < 50:
        return LR * (step + 1) / 50
    return LR * (0.55 + 0.45 * math.cos(math.pi * (step - 50) / (STEPS - 50)))


text, held = common.split(args, common.characters())
model = GPT()
groups = [
    {"params": [p for p in model.parameters() if p.dim() > 1], "weight_decay": 0.1},
    {"params": [p for p in model.parameters() if p.dim() == 1], "weight_decay": 0.0},
]

if args.swap:
    swap = common.added(args, len(text), STEPS) | {"model": model}
    optimizer = SparseSGLD(groups, lr=LR, betas=(0.9, 0.95), decoupled_weight_decay=True, **swap)
else:
    optimizer = torch.optim.AdamW(groups, lr=LR, betas=(0.9, 0.95))
posterior = Posterior(model, optimizer) if args.swap else None

report, pieces = common.Report(), text.unfold(0, BLOCK + 1, 1)
for step in range(STEPS):
    for group in optimizer.param_groups:
        group["lr"] = lr_at(step)
    batch = pieces[torch.randint(len(pieces), (16,))]
    F.cross_entropy(model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten()).backward()
    nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimizer.step()
    optimizer.zero_grad(set_to_none=True)

known, batch = (part.unfold(0, BLOCK + 1, BLOCK) for part in (text, held))
x = batch[:, :-1]
scored = Scored(x, batch[:, 1:], x.flip(1), with_random_tokens(x, 0.15, 97, 123))  # far: backwards
report.trained(model, posterior, (known[:, :-1], known[:, 1:]), scored)
