"""One run of one method of pruning on LeNet-5."""

from functools import cache

import torch
from torch import Tensor

from sparse_sgld import metrics
from sparse_sgld.datasets import fashion_mnist

from ..methods import Setup, train
from ..results import resumable
from .fused import FusedLeNet5


@cache
def split_of(name: str) -> list[Tensor]:
    """Return images and labels to train on, then those to score: "validation" or "test"."""
    train_set, test_set = fashion_mnist()
    if name == "validation":
        return [*train_set[:50_000], *train_set[50_000:]]
    return [*train_set.tensors, *test_set.tensors]


@resumable
def trial(setup: Setup, split: str) -> dict[str, float]:
    """Train, and score the last network."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # weight decay fills the pruned weights of Adam with them
    images, labels, held, truth = split_of(split)
    torch.manual_seed(setup.seed)
    model = FusedLeNet5()
    sparse = [parameter for name, parameter in model.named_parameters() if name.startswith("fc")]
    train(model, sparse, setup, images, labels)
    with torch.no_grad():
        probabilities = torch.cat([model(x) for x in held.split(250)]).softmax(1)
    return {
        "accuracy": metrics.accuracy(probabilities, truth),
        "nll": metrics.nll(probabilities, truth),
    }
