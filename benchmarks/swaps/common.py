"""What the scripts share: their flags, their data, and how they report."""

import argparse
import pydoc_data.topics
import time
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from benchmarks.data import Scored, shifted_images
from sparse_sgld import Posterior
from sparse_sgld.datasets import fashion_mnist
from unfamiliar import digits_like

WITHHELD = torch.tensor([3, 7])  # of ten classes: dresses and sneakers, or those digits


def arguments(density: float, schedulers: tuple[str, ...] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    parser.add_argument("--swap", action="store_true", help="use SparseSGLD")
    parser.add_argument("--density", type=float, default=density)
    parser.add_argument("--cycles", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--validate", action="store_true", help="score on unused training rows")
    parser.add_argument("--table", help="the file that `table` reads")
    parser.add_argument("--width", type=int, default=128, help="of the head in `table`")
    if schedulers:
        parser.add_argument("--scheduler", choices=schedulers, default=schedulers[0])
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    return options


def added(options: argparse.Namespace, num_data: int, total_steps: int) -> dict[str, Any]:
    """Return all that the swap adds to the keywords of a script's optimizer."""
    chosen = {"density": options.density, "cycles": options.cycles}
    return {"num_data": num_data, "total_steps": total_steps, **chosen}


def images(
    options: argparse.Namespace, rows: int, scored: int = 10_000
) -> tuple[TensorDataset, Scored]:
    """Return so many of FashionMNIST's first rows to train on, less two classes, and others."""
    train_set, test_set = fashion_mnist()
    x, y = train_set[-scored:] if options.validate else test_set[:scored]
    known = (~torch.isin(train_set.tensors[1], WITHHELD)).nonzero()[:rows, 0]
    is_seen = ~torch.isin(y, WITHHELD)
    others = digits_like(x), shifted_images(x[is_seen]), x[~is_seen]
    return TensorDataset(*train_set[known]), Scored(x[is_seen], y[is_seen], *others)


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
    """Make it just before the loop, and call `trained` just after. `running` scores it."""

    def __init__(self) -> None:
        self._start = time.perf_counter()

    def trained(
        self,
        model: nn.Module,
        posterior: Posterior | None,
        known: tuple[Any, Tensor],
        scored: Scored,
    ) -> None:
        """`known` are training rows, which other detectors of unfamiliar rows are fitted on."""
        self.figures = {"seconds": time.perf_counter() - self._start}
        self.model, self.posterior, self.known, self.scored = model.eval(), posterior, known, scored
