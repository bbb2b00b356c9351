"""The pretrained models, and the rows that they are tuned, validated and tested on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.data import MINI_LM
from benchmarks.networks import pretrained_resnet18
from sparse_sgld.datasets import fashion_mnist

TRAINING_ROWS, VALIDATION_ROWS, TEST_ROWS = 2000, 800, 1500
BATCH, SORTED_BATCHES = 16, 25

Inputs = dict[str, Tensor]


@dataclass
class Rows:
    x: Tensor  # images, or tokens that are padded with zeros
    y: Tensor

    def lengths(self) -> Tensor:
        return self.y * 0 if self.x.is_floating_point() else (self.x != 0).sum(1)

    def batch(self, rows: Tensor) -> tuple[Inputs, Tensor]:
        if self.x.is_floating_point():
            return {"x": self.x[rows]}, self.y[rows]
        tokens = self.x[rows, : int(self.lengths()[rows].max())]
        return {"input_ids": tokens, "attention_mask": (tokens != 0).long()}, self.y[rows]

    def shuffled(self) -> Iterator[tuple[Inputs, Tensor]]:
        """Yield batches for ever. Their rows have similar lengths, which spares padding."""
        while True:
            for some in torch.randperm(len(self.y)).split(BATCH * SORTED_BATCHES):
                batches = some[self.lengths()[some].argsort(stable=True)].split(BATCH)
                yield from (self.batch(batches[i]) for i in torch.randperm(len(batches)))

    def by_length(self) -> list[tuple[Inputs, Tensor]]:
        return [self.batch(rows) for rows in self.lengths().argsort(stable=True).split(64)]


@dataclass
class Task:
    model: Callable[[], nn.Module]
    head: str  # the name of the layer that is new
    training: Rows
    scored: dict[str, Rows] = field(default_factory=dict)


def logits_of(output: Any) -> Tensor:
    return getattr(output, "logits", output)


def _some(rows: np.ndarray) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).permutation(rows))


def text(path: Path) -> Task:
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    data, tokenizer = np.load(path), AutoTokenizer.from_pretrained(MINI_LM)

    def tokens(sentences: np.ndarray) -> Tensor:
        options = {"padding": True, "truncation": True, "max_length": 64, "return_tensors": "pt"}
        return tokenizer(sentences.tolist(), **options)["input_ids"]

    x, y = tokens(data["text"]), torch.from_numpy(data["y"])
    rest, test = _some(np.flatnonzero(~data["is_test"])), _some(np.flatnonzero(data["is_test"]))
    training, validation, test = rest[:TRAINING_ROWS], rest[-VALIDATION_ROWS:], test[:TEST_ROWS]
    scored = {"validation": Rows(x[validation], y[validation]), "test": Rows(x[test], y[test])}

    def model() -> nn.Module:
        classes = int(y.max()) + 1
        return AutoModelForSequenceClassification.from_pretrained(MINI_LM, num_labels=classes)

    return Task(model, "classifier", Rows(x[training], y[training]), scored)


def images() -> Task:
    def enlarged(x: Tensor, y: Tensor) -> Rows:
        return Rows(F.interpolate(x, size=48, mode="bilinear"), y)

    train_set, test_set = fashion_mnist()
    scored = {
        "validation": enlarged(*train_set[-VALIDATION_ROWS:]),
        "test": enlarged(*test_set[:TEST_ROWS]),
    }
    return Task(pretrained_resnet18, "fc", enlarged(*train_set[:TRAINING_ROWS]), scored)


def load(name: str, folder: Path) -> Task:
    return images() if name == "fashion" else text(folder / f"{name}.npz")
