"""An MLP, a small transformer and a pretrained ResNet-18 at 10% density, on FashionMNIST."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lenet5_fashion_mnist import backward, batches
from recipe import Recipe
from resnet18_fashion_mnist import pretrained_resnet18
from sparse_sgld import metrics
from sparse_sgld.datasets import fashion_mnist

from .methods import METHODS, Setup
from .results import print_table, resumable, spread


class Transformer(nn.Module):
    """Two pre-norm encoder layers of width 64 over the sixteen 7 × 7 patches of an image."""

    def __init__(self) -> None:
        super().__init__()
        self.patches, self.head = (
            nn.Conv2d(1, 64, 7, 7),
            nn.Sequential(nn.LayerNorm(64), nn.Linear(64, 10)),
        )
        self.positions = nn.Embedding(16, 64)
        nn.init.normal_(self.positions.weight, std=0.2)
        layers = (
            nn.TransformerEncoderLayer(64, 4, 128, 0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.layers = nn.Sequential(*layers)

    def forward(self, images: Tensor) -> Tensor:
        tokens = self.patches(images).flatten(2).transpose(1, 2) + self.positions.weight
        return self.head(self.layers(tokens).mean(1))


def mlp() -> nn.Module:
    hidden = nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU()
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(256, 10))


class Case(NamedTuple):
    build: Callable[[], nn.Module]
    steps: int
    batch_size: int
    rates: tuple[float, ...]  # from which every method takes its best
    seeds: int
    dense: tuple[str, ...] = ()  # under every method


CASES = {
    "MLP": Case(mlp, 1000, 64, (0.002, 0.006), 10),
    "transformer": Case(Transformer, 600, 32, (0.002, 0.006), 3),
    "ResNet-18": Case(
        pretrained_resnet18, 150, 32, (0.004, 0.012), 3, ("conv1.weight", "fc.weight")
    ),
}
data = cache(fashion_mnist)


@resumable
def trained(name: str, setup: Setup) -> dict[str, Any]:
    """Train on the first 50,000 images."""
    case, (images, labels) = CASES[name], data()[0][:50_000]
    torch.manual_seed(setup.seed)
    model = case.build()
    sparse = [p for key, p in model.named_parameters() if p.dim() > 1 and key not in case.dense]
    method = METHODS[setup.method](model, sparse, setup, len(images))
    recipe = Recipe(setup.steps, case.batch_size, setup.seed, sampler={"lr": setup.lr})
    for step, rows in enumerate(batches(recipe, len(images), 0), 1):
        backward(model, images[rows], labels[rows])
        method.step(step)
    thinnest = min(kept / p.numel() for kept, p in zip(method.kept(), sparse, strict=True))
    return {"model": model.state_dict(), "thinnest": thinnest}


@resumable
def scored(name: str, setup: Setup, split: str) -> dict[str, float]:
    """Score on the test set, or for "validation" on the last 2,500 training images."""
    result, model = trained(name, setup), CASES[name].build().eval()
    model.load_state_dict(result["model"])
    images, labels = data()[0][-2500:] if split == "validation" else data()[1].tensors
    with torch.no_grad():
        probabilities = torch.cat([model(x) for x in images.split(250)]).softmax(1)
    return {
        "accuracy": metrics.accuracy(probabilities, labels),
        "nll": metrics.nll(probabilities, labels),
        "thinnest": result["thinnest"],
    }


def rows(name: str) -> Iterator[list[Any]]:
    case = CASES[name]
    for method, density in (("SparseSGLD", 0.1), ("magnitude pruning", 0.1), ("dense Adam", 1.0)):
        setups = [Setup(method, case.steps, lr, 1.0, density) for lr in case.rates]
        best = min(setups, key=lambda setup: scored(name, setup, "validation")["nll"])
        runs = [scored(name, replace(best, seed=seed), "test") for seed in range(case.seeds)]
        scores = spread((r["accuracy"] for r in runs), 2, 100), spread((r["nll"] for r in runs), 3)
        yield [name, method, best.lr, *scores, f"{min(r['thinnest'] for r in runs):.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=CASES, default=list(CASES))
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    header = ["model", "method", "lr", "accuracy (%)", "NLL", "thinnest layer"]
    print_table(header, (row for name in parser.parse_args().models for row in rows(name)))


if __name__ == "__main__":
    main()
