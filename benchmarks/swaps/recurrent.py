"""An LSTM that reads an image row by row, with Adam and clipping."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader

from sparse_sgld import Posterior, SparseSGLD

from . import common


class Reader(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.lstm, self.head = nn.LSTM(28, 128, batch_first=True), nn.Linear(128, 10)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.lstm(images[:, 0])[0][:, -1])


args = common.arguments(density=0.1)
train_set, scored = common.images(args, 20_000)
loader, epochs, model = DataLoader(train_set, 64, shuffle=True), 4, Reader()

if args.swap:
    swap = common.added(args, len(train_set), epochs * len(loader))
    optimizer = SparseSGLD(model, 1e-3, betas=(0.9, 0.999), **swap)
else:
    optimizer = torch.optim.Adam(model.parameters(), 1e-3)
posterior = Posterior(model, optimizer) if args.swap else None

report = common.Report()
for _ in range(epochs):
    for x, y in loader:
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 5.0)
        optimizer.step()
report.trained(model, posterior, train_set.tensors, scored)
