"""Data that several benchmarks read."""

import ast
import importlib.util
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn import datasets
from torch import Tensor
from torchvision.transforms.functional import rotate

from sparse_sgld.datasets import fashion_mnist
from unfamiliar import mean_image

Data = tuple[Tensor, Tensor, Tensor, Tensor]  # to train on, and to test
MINI_LM = "sentence-transformers/all-MiniLM-L6-v2"
LIBRARIES = ("matplotlib", "pandas", "scipy", "sklearn")


class Scored(NamedTuple):
    """Rows to score, with their targets, and three kinds of rows that training has not met."""

    x: Any
    y: Tensor
    far: Any = None  # from another data set, or jumbled
    shifted: Any = None  # `x`, disturbed; its targets are `y`
    unseen: Any = None  # of classes that were withheld

    def inputs(self) -> dict[str, Any]:
        return {name: x for name, x in self._asdict().items() if name != "y" and x is not None}


def with_noise(x: Tensor, std: float) -> Tensor:
    return x + std * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))


def shifted_images(images: Tensor) -> Tensor:
    """Turn every other image by 30 degrees, and add noise to the pixels of the rest."""
    shifted, mean = with_noise(images, 0.2), mean_image(images)
    shifted[::2] = rotate(images[::2] + mean, 30) - mean
    return shifted


def with_random_tokens(tokens: Tensor, share: float, low: int, high: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    stays = torch.rand(tokens.shape, generator=generator) >= share
    return tokens.where(stays, torch.randint(low, high, tokens.shape, generator=generator))


def jumbled(table: Tensor) -> Tensor:
    """Shuffle each column on its own, and double it."""
    order = torch.rand(table.shape, generator=torch.Generator().manual_seed(0)).argsort(0)
    return 2 * table.gather(0, order)


def _shuffled(x: Tensor, y: Tensor) -> Data:
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    test, rest = order[: len(x) // 4], order[len(x) // 4 :]
    return x[rest], y[rest], x[test], y[test]


@cache
def table(name: str) -> Data:
    x, y = map(torch.tensor, getattr(datasets, f"load_{name}")(return_X_y=True))
    x, y, x_test, y_test = _shuffled(x.float(), y)
    centre, unit = (0, 16) if name == "digits" else (x.mean(0), x.std(0))
    return (x - centre) / unit, y, (x_test - centre) / unit, y_test


@cache
def docstrings() -> Data:
    """Which of four libraries wrote the first line of a docstring? They are read as installed."""
    from transformers import AutoTokenizer

    lines: dict[str, int] = {}
    for label, library in enumerate(LIBRARIES):
        folder, found = Path(importlib.util.find_spec(library).origin).parent, []
        for path in (path for path in sorted(folder.rglob("*.py")) if "tests" not in path.parts):
            nodes = ast.walk(ast.parse(path.read_bytes()))
            texts = (ast.get_docstring(n) for n in nodes if isinstance(n, ast.FunctionDef))
            found += [text.partition("\n")[0] for text in texts if text]
        found = [line for line in dict.fromkeys(found) if line not in lines]
        lines |= dict.fromkeys((found[i * len(found) // 1200] for i in range(1200)), label)
    tokenizer = AutoTokenizer.from_pretrained(MINI_LM)
    tokens = tokenizer(list(lines), padding=True, truncation=True, max_length=16)["input_ids"]
    return _shuffled(torch.tensor(tokens), torch.tensor(list(lines.values())))


def rows_of(path: Path, split: int, part: str, is_real: bool = False) -> list[Tensor]:
    """Return rows to train on and rows to score: the "test" fifth, or a quarter of the others."""
    table = np.load(path)
    x = torch.tensor(table["X"]).float()
    y = torch.tensor(np.unique(table["y"], return_inverse=True)[1])
    y = torch.tensor(table["y"]).float() if is_real else y
    order = torch.from_numpy(np.random.default_rng(split).permutation(len(y)))
    held, rest = order.tensor_split([len(y) // 5])
    if part == "validation":
        held, rest = rest.tensor_split([len(rest) // 4])
    x = (x - x[rest].mean(0)) / x[rest].std(0).clamp(min=1e-6)
    return [x[rest], y[rest], x[held], y[held]]


@cache
def split_of(name: str) -> list[Tensor]:
    """Return images and labels to train on, then those to score: "validation" or "test"."""
    train_set, test_set = fashion_mnist()
    if name == "validation":
        return [*train_set[:50_000], *train_set[50_000:]]
    return [*train_set.tensors, *test_set.tensors]
