"""Five kinds of script that cannot be swapped, or that have already run."""

import argparse
import copy
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.data import jumbled, rows_of, shifted_images, with_noise, with_random_tokens
from benchmarks.networks import BLOCK, GPT, small_resnet
from benchmarks.results import resumable
from benchmarks.swaps import common
from sparse_sgld.datasets import fashion_mnist
from unfamiliar import digits_like

PATIENCE, MOST_EPOCHS = 10, 300


@dataclass
class Problem:
    x: Tensor
    y: Tensor
    held: tuple[Tensor, Tensor]  # for early stopping and for temperature scaling
    scored: tuple[Tensor, Tensor]
    unfamiliar: Tensor
    shifted: Tensor  # the scored rows, disturbed
    build: Callable[[], nn.Module]
    train: Callable[["Problem", nn.Module], int]  # which returns its steps
    batch_size: int = 64

    @property
    def is_regression(self) -> bool:
        return self.y.is_floating_point()

    def sets(self) -> tuple[Tensor, ...]:
        return self.scored[0], self.unfamiliar, self.shifted

    def loss(self, output: Tensor, y: Tensor) -> Tensor:
        if self.is_regression:
            return F.mse_loss(output, y)
        return F.cross_entropy(output.flatten(0, -2), y.flatten())

    def batches(self) -> Iterator[Tensor]:
        while True:
            yield from (x for x in torch.randperm(len(self.y)).split(self.batch_size) if len(x) > 1)

    def steps(self, model: nn.Module, optimizer: Any, count: int, scheduler: Any = None) -> int:
        model.train()
        for rows in itertools.islice(self.batches(), count):
            optimizer.zero_grad()
            self.loss(model(self.x[rows]), self.y[rows]).backward()
            optimizer.step()
            if scheduler is not None:
                scheduler.step()
        model.eval()
        return count


def _stopped_early(problem: Problem, model: nn.Module, lr: float = 1e-3) -> int:
    optimizer, steps, losses = torch.optim.Adam(model.parameters(), lr), 0, []
    while len(losses) < MOST_EPOCHS and (not losses or len(losses) - np.argmin(losses) <= PATIENCE):
        steps += problem.steps(model, optimizer, -(-len(problem.y) // problem.batch_size))
        losses.append(problem.loss(model(problem.held[0]), problem.held[1]).item())
        if losses[-1] == min(losses):
            best = copy.deepcopy(model.state_dict())
    model.load_state_dict(best)
    return steps


def _adadelta(problem: Problem, model: nn.Module) -> int:
    optimizer = torch.optim.Adadelta(model.parameters(), 1.0)
    return problem.steps(
        model, optimizer, 4000, torch.optim.lr_scheduler.StepLR(optimizer, 400, 0.7)
    )


def _one_cycle(
    problem: Problem, model: nn.Module, optimizer: Callable[..., Any], steps: int
) -> int:
    own = optimizer(model.parameters())
    options = {"pct_start": 0.08, "cycle_momentum": False}
    scheduler = torch.optim.lr_scheduler.OneCycleLR(own, own.defaults["lr"], steps, **options)
    return problem.steps(model, own, steps, scheduler)


def _mlp(inputs: int, outputs: int) -> nn.Module:
    hidden = nn.Linear(inputs, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(128, outputs))


def _convolutions() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 16, 5, 2, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU(), nn.Flatten(),
        nn.Dropout(0.25), nn.Linear(32 * 7 * 7, 128), nn.ReLU(), nn.Linear(128, 10),
    )  # fmt: skip


def _of_table(path: Path, seed: int, part: str) -> Problem:
    is_regression = "test_rows" in np.load(path)
    x, y, scored, truth = rows_of(path, seed, part, is_regression)
    outputs, cut = 1 if is_regression else int(max(y.max(), truth.max())) + 1, len(y) * 85 // 100
    build, train = partial(_mlp, x.shape[1], outputs), _stopped_early
    if is_regression:
        y, truth = (((values - y.mean()) / y.std())[:, None] for values in (y, truth))
        train = partial(_stopped_early, lr=3e-3)
    rest = (x[cut:], y[cut:]), (scored, truth), jumbled(scored), with_noise(scored, 1)
    return Problem(x[:cut], y[:cut], *rest, build, train)


@cache
def problem_of(task: str, seed: int, part: str) -> Problem:
    """`task` is a name or a table's path, and `part` is "validation" or "test"."""
    options = argparse.Namespace(validate=part == "validation")
    if task == "GPT":
        text, scored = common.split(options, common.characters())
        rows, scored = text.unfold(0, BLOCK + 1, BLOCK), scored.unfold(0, BLOCK + 1, BLOCK)
        (x, y), *rest = ((each[:, :-1], each[:, 1:]) for each in (rows[200:], rows[:200], scored))
        adamw = partial(torch.optim.AdamW, lr=2e-3, betas=(0.9, 0.95), weight_decay=0.1)
        train = partial(_one_cycle, optimizer=adamw, steps=2000)
        others = scored[:, :-1].flip(1), with_random_tokens(scored[:, :-1], 0.15, 97, 123)
        return Problem(x, y, *rest, *others, GPT, train, batch_size=16)
    if task not in ("Adadelta", "ResNet"):
        return _of_table(Path(task), seed, part)
    rows, test_set = fashion_mnist()
    x, y = rows[-5000:] if options.validate else test_set[:5000]
    data = *rows[:10_000], rows[10_000:12_000], (x, y), digits_like(x), shifted_images(x)
    if task == "Adadelta":
        return Problem(*data, _convolutions, _adadelta)
    sgd = partial(torch.optim.SGD, lr=0.1, momentum=0.9, nesterov=True, weight_decay=5e-4)
    return Problem(*data, small_resnet, partial(_one_cycle, optimizer=sgd, steps=2000))


def _trained(task: str, seed: int, part: str, member: int) -> tuple[dict[str, Tensor], int, float]:
    problem = problem_of(task, seed, part)
    torch.manual_seed(1000 * member + seed)
    model, start = problem.build(), time.process_time()
    steps = problem.train(problem, model)
    return model.state_dict(), steps, time.process_time() - start


_kept = resumable(_trained, of_a_rival=True)


def trained(task: str, seed: int, part: str, member: int = 0) -> tuple[nn.Module, int, float]:
    """Return the script's network, its steps and its seconds.

    Only tables train on other rows for each seed. Elsewhere, three ensembles share six networks.
    """
    key = (seed, part, member) if task.endswith(".npz") else (seed + member, "test", 0)
    state, steps, seconds = _kept(task, *key)
    model = problem_of(task, seed, part).build().eval()
    model.load_state_dict(state)
    return model, steps, seconds
