"""A matrix factorisation with biases, on simulated ratings in which most users are rare."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.data import Scored
from sparse_sgld import Posterior, SparseSGLD

from . import common

USERS, ITEMS, RATINGS, RANK, WIDTH = 1000, 500, 75_000, 4, 32


class Factorisation(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.user, self.item = nn.Embedding(USERS, WIDTH), nn.Embedding(ITEMS, WIDTH)
        self.user_bias, self.item_bias = nn.Embedding(USERS, 1), nn.Embedding(ITEMS, 1)
        for table in (self.user, self.item):
            nn.init.normal_(table.weight, std=0.05)
        for table in (self.user_bias, self.item_bias):
            nn.init.zeros_(table.weight)

    def forward(self, pairs: Tensor) -> Tensor:
        user, item = pairs.unbind(1)
        biases = self.user_bias(user) + self.item_bias(item)
        return (self.user(user) * self.item(item)).sum(1) + biases[:, 0]


def ratings() -> tuple[Tensor, Tensor]:
    """Return pairs of a user and an item, and their centered ratings, with a noise of 0.5."""
    draws, drawn = {"generator": torch.Generator().manual_seed(0)}, []
    for count in (USERS, ITEMS):
        ids = torch.multinomial(1 / torch.arange(20.0, 20 + count), RATINGS, True, **draws)
        drawn.append((ids, torch.randn(count, RANK + 1, **draws)[ids]))
    (users, tastes), (items, traits) = drawn
    y = 0.3 * (tastes[:, 1:] * traits[:, 1:]).sum(1) + 0.4 * (tastes[:, 0] + traits[:, 0])
    return torch.stack([users, items], 1), y + 0.5 * torch.randn(RATINGS, **draws)


args = common.arguments(density=0.3)
(x, x_test), (y, y_test) = (common.split(args, values) for values in ratings())
train_set, model = TensorDataset(x, y), Factorisation()
loader, epochs = DataLoader(train_set, 256, shuffle=True), 12

if args.swap:
    swap = common.added(args, len(train_set), epochs * len(loader))
    optimizer = SparseSGLD(model, 5e-3, betas=(0.9, 0.999), weight_decay=1e-4, **swap)
else:
    optimizer = torch.optim.Adam(model.parameters(), 5e-3, weight_decay=1e-4)
posterior = Posterior(model, optimizer) if args.swap else None

report = common.Report()
for _ in range(epochs):
    for pairs, targets in loader:
        optimizer.zero_grad()
        F.mse_loss(model(pairs), targets).backward()
        optimizer.step()
report.trained(model, posterior, (x, y), Scored(x_test, y_test))

is_erased = (model.user.weight[x[:, 0].unique()] == 0).all(1)
report.figures["users erased"] = int(is_erased.sum())
