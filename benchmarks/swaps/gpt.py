"""A small GPT on characters: AdamW with decay groups, `lr` set by hand, and clipping."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sparse_sgld import Posterior, SparseSGLD

from . import common

args = common.arguments(density=0.1)
BLOCK, WIDTH, STEPS, LR = 32, 96, 1000 // args.members, 2e-3


class GPT(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.tokens, self.positions = nn.Embedding(128, WIDTH), nn.Embedding(BLOCK, WIDTH)
        options = {"dropout": 0.0, "activation": "gelu", "batch_first": True, "norm_first": True}
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 4 * WIDTH, **options) for _ in range(2)
        )
        self.norm, self.head = nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 128, bias=False)
        self.head.weight = self.tokens.weight
        for parameter in self.parameters():
            if parameter.dim() > 1:
                nn.init.normal_(parameter, std=0.02)

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.tokens(tokens) + self.positions.weight
        mask = nn.Transformer.generate_square_subsequent_mask(BLOCK)
        for layer in self.layers:
            x = layer(x, mask, is_causal=True)
        return self.head(self.norm(x))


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
report.trained(model, posterior)

batch = held.unfold(0, BLOCK + 1, BLOCK)
report.classes(batch[:, :-1], batch[:, 1:], batch[:, :-1].flip(1))  # the text backwards
