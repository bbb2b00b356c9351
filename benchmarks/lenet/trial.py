"""One run of one method on LeNet-5."""

import time
from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lenet5_fashion_mnist import backward, batches
from recipe import Recipe
from sparse_sgld import metrics
from sparse_sgld.datasets import fashion_mnist

from ..methods import METHODS, Setup
from ..results import resumable
from .fused import FusedLeNet5

SAMPLES = 10  # averaged by the samplers, from the last fifth of the run, and by MC dropout
UNSEEN = (4, 5)  # coat, which has close relatives among the other classes, and sandal


class DropoutLeNet5(FusedLeNet5):
    """Drops units before each linear layer, also when predicting (Gal and Ghahramani, 2016)."""

    def forward(self, images: Tensor) -> Tensor:
        x = F.relu(self.fc1(F.dropout(self.features(images), 0.2)))
        return self.fc3(F.dropout(F.relu(self.fc2(F.dropout(x, 0.2))), 0.2))


@cache
def _split(name: str) -> list[Tensor]:
    """Return images and labels to train on, then those to score."""
    train, test = fashion_mnist()
    if name == "validation":
        return [*train[:50_000], *train[50_000:]]
    if name == "unseen":
        return [*train[~torch.isin(train.tensors[1], torch.tensor(UNSEEN))], *test.tensors]
    return [*train.tensors, *test.tensors]


@resumable
def trial(setup: Setup, split: str) -> dict[str, Any]:
    """Train and score, on the "validation", "test" or "unseen" split."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # weight decay fills the pruned weights of Adam with them
    images, labels, held_images, held_labels = _split(split)
    torch.manual_seed(setup.seed)
    model = DropoutLeNet5() if setup.method == "MC dropout" else FusedLeNet5()
    sparse = [parameter for name, parameter in model.named_parameters() if name.startswith("fc")]
    method = METHODS[setup.method](model, sparse, setup, len(images))
    gap = {"SparseSGLD": setup.steps // 5 // SAMPLES, "MC dropout": 0}
    gap["dense SGHMC"] = gap["SparseSGLD"]
    due = [
        setup.steps - i * gap.get(setup.method, 0)
        for i in range(SAMPLES if setup.method in gap else 1)
    ]

    each, seconds = [], 0.0
    order = batches(Recipe(setup.steps, seed=setup.seed, sampler={"lr": setup.lr}), len(images), 0)
    for step, rows in enumerate(order, 1):
        began = time.process_time()
        backward(model, images[rows], labels[rows])
        method.step(step)
        seconds += time.process_time() - began
        with torch.no_grad():
            for _ in range(due.count(step)):
                each.append(torch.cat([model(x) for x in held_images.split(250)]).softmax(1))

    mean = torch.stack(each).mean(0)
    return {
        "accuracy": metrics.accuracy(each[-1], held_labels),
        "ensemble_accuracy": metrics.accuracy(mean, held_labels),
        "nll": metrics.nll(mean, held_labels),
        "ece": metrics.calibration_error(mean, held_labels),
        "density": method.density(),
        "kept": method.kept(),
        "seconds": seconds,
        "probabilities": mean,
        "labels": held_labels.clone(),
    }
