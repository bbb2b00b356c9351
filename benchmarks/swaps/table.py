"""An MLP on a table of classes, with Adam and a cosine. The second commonest class is withheld."""

import torch
import torch.nn.functional as F

from benchmarks.data import Scored, jumbled, rows_of, with_noise
from benchmarks.timing import mlp
from sparse_sgld import Posterior, SparseSGLD

from . import common

STEPS = 2000
args = common.arguments(density=0.1)
x, y, x_test, y_test = rows_of(args.table, 0, "validation" if args.validate else "test")
counts = torch.cat([y, y_test]).bincount()
withheld = counts.argsort(descending=True, stable=True)[1] if len(counts) > 2 else -1
is_seen = y_test != withheld
unseen = torch.cat([x_test[~is_seen], x[y == withheld]]) if len(counts) > 2 else None
x, y, x_test, y_test = x[y != withheld], y[y != withheld], x_test[is_seen], y_test[is_seen]
model = mlp(x.shape[1], 128, args.width, len(counts))

if args.swap:
    optimizer = SparseSGLD(model, 2e-3, betas=(0.9, 0.999), **common.added(args, len(x), STEPS))
else:
    optimizer = torch.optim.Adam(model.parameters(), 2e-3, weight_decay=1e-3)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
posterior = Posterior(model, optimizer) if args.swap else None

report = common.Report()
for rows in torch.randint(len(x), (STEPS, 64)):
    optimizer.zero_grad()
    F.cross_entropy(model(x[rows]), y[rows]).backward()
    optimizer.step()
    scheduler.step()
scored = Scored(x_test, y_test, jumbled(x_test), with_noise(x_test, 1), unseen)
report.trained(model, posterior, (x, y), scored)
