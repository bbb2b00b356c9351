"""skorch, given an optimizer's class and its keywords, and a module that ends in a softmax."""

import math

import torch
from skorch import NeuralNetClassifier
from torch import nn

from benchmarks.real_models import table
from sparse_sgld import SparseSGLD

from . import common

args = common.arguments(density=0.1)
x, y, x_test, y_test = table("digits")
if args.validate:
    x, y, x_test, y_test = x[:1000], y[:1000], x[1000:], y[1000:]
module = nn.Sequential(
    nn.Linear(64, 128), nn.ReLU(), nn.Dropout(0.2), nn.Linear(128, 128), nn.ReLU(),
    nn.Linear(128, 10), nn.Softmax(-1),
)  # fmt: skip

epochs, swap = 40, {}
if args.swap:
    swap = {
        "optimizer": SparseSGLD,
        "optimizer__num_data": len(x),
        "optimizer__density": args.density,
        "optimizer__total_steps": epochs * math.ceil(len(x) / 64),
    }
net = NeuralNetClassifier(
    module, max_epochs=epochs, lr=0.05, optimizer__momentum=0.9, batch_size=64, train_split=None,
    iterator_train__shuffle=True, verbose=0, **swap,
)  # fmt: skip

report = common.Report()
net.fit(x, y)
report.trained()
report.classes(torch.from_numpy(net.predict_proba(x_test)), y_test)
