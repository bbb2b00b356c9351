"""What the scripts share: their flags, their data, and how they report."""

import argparse
import json
import pydoc_data.topics
import time

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import TensorDataset

from sparse_sgld import metrics
from sparse_sgld.datasets import fashion_mnist


def arguments(density: float) -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    parser.add_argument("--swap", action="store_true", help="use SparseSGLD")
    parser.add_argument("--density", type=float, default=density)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--validate", action="store_true", help="score on unused training rows")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    return options


def images(options: argparse.Namespace, rows: int, scored: int = 10_000) -> list[TensorDataset]:
    """Return FashionMNIST's first rows to train on, and some rows to score."""
    train_set, test_set = fashion_mnist()
    held = train_set[-scored:] if options.validate else test_set[:scored]
    return [TensorDataset(*train_set[:rows]), TensorDataset(*held)]


def split(options: argparse.Namespace, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the first 80% to train on, and the next or the last tenth to score."""
    tenth = len(values) // 10
    first = 8 if options.validate else 9
    return values[: 8 * tenth], values[first * tenth : (first + 1) * tenth]


def characters() -> Tensor:
    """Return the language reference that comes with Python, in shuffled pieces of ASCII."""
    topics = pydoc_data.topics.topics.values()
    lines = dict.fromkeys(line.strip() for topic in topics for line in topic.splitlines())
    codes = torch.tensor(list(" ".join(lines).encode("ascii", "ignore")))
    pieces = codes[: len(codes) // 1000 * 1000].view(-1, 1000)
    return pieces[torch.randperm(len(pieces), generator=torch.Generator().manual_seed(0))].view(-1)


class Report:
    """Make it just before the loop, and call `trained` just after."""

    def __init__(self) -> None:
        self._start = time.perf_counter()

    def trained(self) -> None:
        self._seconds = time.perf_counter() - self._start

    def classes(self, probabilities: Tensor, labels: Tensor, **others: float) -> None:
        accuracy, nll = metrics.accuracy(probabilities, labels), metrics.nll(probabilities, labels)
        self.figures(accuracy=100 * float(accuracy), NLL=float(nll), **others)

    def values(self, predicted: Tensor, true: Tensor) -> None:
        self.figures(RMSE=float(F.mse_loss(predicted, true).sqrt()))

    def figures(self, **figures: float) -> None:
        print(json.dumps({**figures, "seconds": self._seconds}))
