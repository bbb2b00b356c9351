"""What the scripts share: their flags, their data, and how they report."""

import argparse
import pydoc_data.topics
import re
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, RandomSampler, TensorDataset

from benchmarks.scores import of_classes, of_values
from sparse_sgld import Posterior
from sparse_sgld.datasets import fashion_mnist
from unfamiliar import digits_like


def arguments(density: float, schedulers: tuple[str, ...] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    parser.add_argument("--swap", action="store_true", help="use SparseSGLD")
    parser.add_argument("--density", type=float, default=density)
    parser.add_argument("--cycles", type=int)
    parser.add_argument("--members", type=int, default=1, help="take 1/MEMBERS of the steps")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--validate", action="store_true", help="score on unused training rows")
    if schedulers:
        parser.add_argument("--scheduler", choices=schedulers, default=schedulers[0])
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    return options


def added(options: argparse.Namespace, num_data: int, total_steps: int) -> dict[str, Any]:
    """Return all that the swap adds to the keywords of a script's optimizer."""
    chosen = {"density": options.density, "cycles": options.cycles}
    return {"num_data": num_data, "total_steps": total_steps, **chosen}


def shuffled(options: argparse.Namespace, rows: TensorDataset, batch_size: int) -> DataLoader:
    """Return a loader. For one of several networks an epoch is shorter, and schedulers follow."""
    drawn = RandomSampler(rows, num_samples=len(rows) // options.members)
    return DataLoader(rows, batch_size, sampler=drawn)


def images(
    options: argparse.Namespace, rows: int, scored: int = 10_000
) -> tuple[TensorDataset, Tensor, Tensor, Tensor]:
    """Return FashionMNIST's first rows to train on, images to score, their labels, and digits."""
    train_set, test_set = fashion_mnist()
    x, y = train_set[-scored:] if options.validate else test_set[:scored]
    return TensorDataset(*train_set[:rows]), x, y, digits_like(x)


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
    """Make it just before the loop, and call `trained` just after.

    It keeps the `outputs` of each sample, on familiar and on any unfamiliar inputs, so that the
    runs of several dense networks can be scored as one ensemble.
    """

    def __init__(self) -> None:
        self._start = time.perf_counter()

    def trained(self, model: nn.Module, posterior: Posterior | None) -> None:
        self.figures = {"seconds": time.perf_counter() - self._start}
        self._model, self._posterior = model.eval(), posterior

    def classes(self, x: Any, labels: Tensor, unfamiliar: Any, **others: float) -> None:
        self._score(of_classes, [x, unfamiliar], labels, others)

    def values(self, x: Tensor, true: Tensor, unfamiliar: Tensor | None, **others: float) -> None:
        self._score(of_values, [x] if unfamiliar is None else [x, unfamiliar], true, others)

    @torch.no_grad()
    def _score(self, score: Callable[..., Any], inputs: list[Any], y: Tensor, others: Any) -> None:
        self.score, self.y = score, y
        self.outputs = [self._last_model(x)[None] for x in inputs]
        if self._posterior is not None:
            last = score(y, *self.outputs)
            others |= {f"last model's {x}": last[x] for x in ("accuracy", "RMSE") if x in last}
            self.outputs = [self._posterior.predict(x) for x in inputs]
            summary = self._posterior.summary(inputs[0])
            advice = re.search(r"[Pp]ass\s+cycles=(\d+)", summary)
            others["cycles"] = int(re.search(r"run\s+has\s+(\d+)\s+cycle", summary)[1])
            others["advised cycles"] = int(advice[1]) if advice else 0
        self.figures |= score(y, *self.outputs) | others
        print(self.figures)

    def _last_model(self, x: Any) -> Tensor:
        return self._model(**x).logits if isinstance(x, dict) else self._model(x)
