"""`auto` and its schedule at 10%, told nothing else, beside tuned dense Adam on the same steps."""

import argparse
import ast
import importlib.util
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from sklearn import datasets
from torch import Tensor, nn

from sparse_sgld import metrics
from sparse_sgld.datasets import fashion_mnist

from .methods import Auto, Setup, train, tuned
from .results import print_table, resumable, spread

Data = tuple[Tensor, Tensor, Tensor, Tensor]  # to train on, and to test
MINI_LM = "sentence-transformers/all-MiniLM-L6-v2"
LIBRARIES = ("matplotlib", "pandas", "scipy", "sklearn")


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
def fashion(rows: int, tested: int = 10_000) -> Data:
    train_set, test_set = fashion_mnist()
    return (*train_set[:rows], *test_set[:tested])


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


def pretrained_resnet18() -> nn.Module:
    """Return the ImageNet network, with one input channel and a new head for ten classes."""
    import timm

    return timm.create_model("resnet18.a1_in1k", pretrained=True, in_chans=1, num_classes=10)


class MiniLM(nn.Module):
    """A pretrained transformer, half of whose 23 million weights are embeddings, and a new head."""

    def __init__(self) -> None:
        from transformers import AutoModel

        super().__init__()
        self.body = AutoModel.from_pretrained(MINI_LM, add_pooling_layer=False).train()
        self.head = nn.Linear(384, len(LIBRARIES))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.body(tokens, tokens != 0).last_hidden_state[:, 0])


def mlp(inputs: int, width: int, classes: int, normalised: bool = False) -> nn.Module:
    layers: list[nn.Module] = [nn.Flatten()]
    for size in (inputs, width):
        layers += [nn.Linear(size, width), *[nn.BatchNorm1d(width)] * normalised, nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(width, classes))


class Case(NamedTuple):
    data: Callable[[], Data]
    build: Callable[[], nn.Module]
    steps: int
    batch_size: int = 64
    first_lr: float = 0.003
    first_decay: float = 0.3
    is_large: bool = (
        False  # then two seeds, not three, and Adam tries two step sizes, not four runs
    )


CASES = {
    "breast cancer": Case(partial(table, "breast_cancer"), partial(mlp, 30, 100, 2), 2000),
    "digits": Case(partial(table, "digits"), partial(mlp, 64, 100, 10), 3000),
    "digits, BatchNorm": Case(partial(table, "digits"), partial(mlp, 64, 100, 10, True), 3000),
    "FashionMNIST, 5,000": Case(
        partial(fashion, 5000), partial(mlp, 784, 128, 10), 4000, 64, 0.002, 3
    ),
    "FashionMNIST, BatchNorm": Case(
        partial(fashion, 60_000), partial(mlp, 784, 128, 10, True), 5000, 100, 0.002, 3
    ),
    "ResNet-18": Case(partial(fashion, 60_000, 2500), pretrained_resnet18, 200, 32, 0.002, 1, True),
    "MiniLM": Case(docstrings, MiniLM, 200, 16, 0.0001, 0.01, True),
}


@resumable
def scored(name: str, setup: Setup, split: str) -> dict[str, Any]:
    """Score on the test set, or for "validation" on a fifth of the training set, at most 2,000."""
    x, y, held, truth = CASES[name].data()
    if split == "validation":
        size = min(len(x) // 5, 2000)
        x, y, held, truth = x[size:], y[size:], x[:size], y[:size]
    torch.manual_seed(setup.seed)
    model = CASES[name].build()
    method, kept = train(model, [], setup, x, y), {}
    if isinstance(method, Auto):
        probabilities = method.posterior.predict_proba(held, 250)
        masks = {key: method.optimizer.mask(p) for key, p in model.named_parameters()}
        kept = {key: [int(m.sum()), m.numel()] for key, m in masks.items() if m.dim() > 1}
    else:
        with torch.no_grad():
            probabilities = torch.cat([model.eval()(x) for x in held.split(250)]).softmax(1)
    accuracy, nll = metrics.accuracy(probabilities, truth), metrics.nll(probabilities, truth)
    return {"accuracy": accuracy, "nll": nll, "kept": kept}


def shares(kept: dict[str, list[int]]) -> str:
    """Say how dense the head and the thinnest matrix are, and what embeddings take."""
    densities = [active / size for active, size in kept.values()]
    embedded = sum(active for key, (active, _) in kept.items() if "embeddings" in key)
    taken = (
        f", embeddings {embedded / sum(active for active, _ in kept.values()):.0%} of the budget"
    )
    return f"head {densities[-1]:.0%}, thinnest {min(densities):.1%}{taken if embedded else ''}"


def rows(name: str, methods: list[str]) -> Iterator[list[Any]]:
    case = CASES[name]
    seeds = 2 if case.is_large else 3

    def loss(setup: Setup) -> float:
        return scored(name, setup, "validation")["nll"]

    for method in methods:
        setup = Setup(method, case.steps, 0, density=0.1, batch_size=case.batch_size)
        if method != "auto":
            first = replace(setup, lr=case.first_lr, decay=case.first_decay, density=1.0)
            pair = first, replace(first, lr=2 * first.lr)
            setup = min(pair, key=loss) if case.is_large else tuned(first, loss)
        runs = [scored(name, replace(setup, seed=seed), "test") for seed in range(seeds)]
        scores = spread((r["accuracy"] for r in runs), 2, 100), spread((r["nll"] for r in runs), 3)
        note = f"lr {setup.lr:g}, prior {setup.decay:g}" if setup.lr else shares(runs[0]["kept"])
        yield [name, f"{len(case.data()[0]):,}", f"{case.steps:,}", method, *scores, note]


def main() -> None:
    methods = ["auto", "dense Adam"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    header = ["case", "rows", "steps", "method", "accuracy (%)", "NLL", ""]
    print_table(header, (row for name in options.models for row in rows(name, options.methods)))


if __name__ == "__main__":
    main()
