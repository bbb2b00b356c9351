"""The example's recipes beside dense networks, all on the fused LeNet-5 and one thread.

The rivals' `lr` and weight decay are the best of four runs on the last 10,000 training images.
"""

import argparse
import json
import shutil

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks import ROOT
from benchmarks.data import split_of
from benchmarks.methods import Setup, train
from benchmarks.results import FIGURES, Row, by_seed, resumable, store
from lenet5_fashion_mnist import main as example
from sparse_sgld import CyclicalLR, metrics
from unfamiliar import auroc, digits_like

from .fused import FusedLeNet5

LR, DECAY, DRAWS = 0.003, 10.0, 20
SEEDS = {"default": 5, "best": 3, "paper": 1}


class SecondPass(FusedLeNet5):
    """Holdout's second pass, on the same batch, needs no gradient for the dense convolutions."""

    _seen: Tensor | None = None

    def convolutions(self, images: Tensor) -> list[Tensor]:
        again, self._seen = images is self._seen, images
        return [tensor.detach() if again else tensor for tensor in super().convolutions(images)]


class Dropout(FusedLeNet5):
    """Drops units before each linear layer, also when predicting (Gal and Ghahramani, 2016)."""

    def forward(self, images: Tensor) -> Tensor:
        x = F.relu(self.fc1(F.dropout(self.features(images), 0.2)))
        return self.fc3(F.dropout(F.relu(self.fc2(F.dropout(x, 0.2))), 0.2))


RIVALS = {  # the network, how many of them, and the steps of each
    "one dense network": (FusedLeNet5, 1, 3000),
    "four dense networks": (FusedLeNet5, 4, 3000),
    "MC dropout": (Dropout, 1, 12_000),
}


def of_recipe(name: str, seed: int) -> Row:
    """Run the example. To measure a changed package, delete the folder that it resumes from."""
    folder, config = ROOT / "runs" / f"{name}-{seed}", ROOT / "configs" / f"{name}.toml"
    flags = ["--config", config, "--seed", seed, "--out", folder, "--resume", "--device", "cpu"]
    example(list(map(str, flags)), SecondPass)
    scores = json.loads((folder / "metrics.json").read_text())
    if name == "paper":
        shutil.copy(folder / "run.png", FIGURES / "paper_run.png")
    return {
        "steps": scores["steps"],
        "kB": (folder / "posterior.safetensors").stat().st_size / 1000,
        "accuracy": 100 * scores["ensemble_accuracy"],
        "one sample's accuracy": 100 * scores["accuracy"],
        "accuracy of a drawn label": 100 * scores["drawn_accuracy"],
        "weights in 10,000": 10_000 * scores["density"],
        "NLL": scores["nll"],
        "AUROC": scores["auroc"],
    }


@resumable
def of_rival(name: str, seed: int) -> Row:
    (kind, members, steps), (x, y, held, truth) = RIVALS[name], split_of("test")
    both, each = torch.cat([held, digits_like(held)]), []
    for own in range(members * seed, members * (seed + 1)):
        torch.manual_seed(own)
        model = kind()
        adam = torch.optim.Adam(model.parameters(), LR, weight_decay=DECAY / len(x), fused=True)
        train(model, [adam, CyclicalLR(adam, steps)], Setup(steps, seed=own), x, y)
        with torch.no_grad():
            for _ in range(DRAWS if kind is Dropout else 1):
                each.append(torch.cat([model(some) for some in both.split(250)]).softmax(1))
    mean = torch.stack(each).mean(0)
    doubt = torch.special.entr(mean).sum(1)
    doubt -= torch.special.entr(torch.stack(each)).sum(2).mean(0) * (len(each) > 1)
    return {
        "steps": members * steps,
        "kB": members * sum(parameter.nbytes for parameter in model.parameters()) / 1000,
        "accuracy": 100 * metrics.accuracy(mean[: len(held)], truth),
        "NLL": metrics.nll(mean[: len(held)], truth),
        "AUROC": auroc(doubt[: len(held)], doubt[len(held) :]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", action="store_true", help="the paper's long run instead")
    is_papers = parser.parse_args().paper
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    rows = [
        {"method": f"`{name}.toml`", **by_seed([of_recipe(name, seed) for seed in range(seeds)])}
        for name, seeds in SEEDS.items()
        if (name == "paper") == is_papers
    ]
    for name in () if is_papers else RIVALS:
        rows.append({"method": name, **by_seed([of_rival(name, seed) for seed in range(3)])})
    store("lenet_paper" if is_papers else "lenet", rows)


if __name__ == "__main__":
    main()
