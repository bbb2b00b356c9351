"""skorch, given an optimizer's class and its keywords, and a module that ends in a softmax."""

import math

import torch
import torch.nn.functional as F
from skorch import NeuralNetClassifier
from torch import nn

from benchmarks.data import Scored, table, with_noise
from sparse_sgld import Posterior, SparseSGLD
from sparse_sgld.datasets import fashion_mnist
from unfamiliar import mean_image

from . import common

args = common.arguments(density=0.1)
x, y, x_test, y_test = table("digits")
if args.validate:
    x, y, x_test, y_test = x[:1000], y[:1000], x[1000:], y[1000:]
x, y = (each[~torch.isin(y, common.WITHHELD)] for each in (x, y))
module = nn.Sequential(
    nn.Linear(64, 128), nn.ReLU(), nn.Dropout(0.2), nn.Linear(128, 128), nn.ReLU(),
    nn.Linear(128, 10), nn.Softmax(-1),
)  # fmt: skip

epochs, swap = 40, {}
if args.swap:
    added = common.added(args, len(x), epochs * math.ceil(len(x) / 64))
    swap = {"optimizer": SparseSGLD} | {f"optimizer__{name}": added[name] for name in added}
net = NeuralNetClassifier(
    module, max_epochs=epochs, lr=0.05, optimizer__momentum=0.9, batch_size=64, train_split=None,
    iterator_train__shuffle=True, verbose=0, **swap,
).initialize()  # fmt: skip
posterior = Posterior(net.module_, net.optimizer_) if args.swap else None

report = common.Report()
net.partial_fit(x, y)

clothes = fashion_mnist()[1][:1000][0]
far = F.adaptive_avg_pool2d(clothes + mean_image(clothes), 8).flatten(1)
is_seen = ~torch.isin(y_test, common.WITHHELD)
seen = x_test[is_seen]
scored = Scored(seen, y_test[is_seen], far, with_noise(seen, 0.4), x_test[~is_seen])
report.trained(net.module_, posterior, (x, y), scored)
