"""Small classification tables: `auto` at 10%, beside four tuned dense networks.

Each file holds `X` and `y`.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from sparse_sgld import metrics

from .methods import Auto, Setup, train
from .results import print_table, resumable, spread

STEPS, BATCH, WIDTH, DENSITY, MEMBERS = 4000, 64, 128, 0.1, 4
DECAYS, RATES = (0.3, 1, 3, 10), (0.003, 0.01)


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


@resumable
def scored(setup: Setup, path: Path, part: str) -> dict[str, float]:
    x, y, held, truth = rows_of(path, setup.seed, part)
    members, each = 1 if setup.method == "auto" else MEMBERS, []
    for seed in range(members * setup.seed, members * (setup.seed + 1)):
        torch.manual_seed(seed)
        hidden = nn.Linear(x.shape[1], WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()
        model = nn.Sequential(*hidden, nn.Linear(WIDTH, int(max(y.max(), truth.max())) + 1))
        method = train(model, [], replace(setup, steps=STEPS // members, seed=seed), x, y)
        is_ours = isinstance(method, Auto)
        each.append(method.posterior.predict_proba(held) if is_ours else model(held).softmax(1))
    mean = torch.stack(each).detach().mean(0)
    return {"accuracy": 100 * metrics.accuracy(mean, truth), "nll": metrics.nll(mean, truth)}


def tuned_ensemble(path: Path) -> Setup:
    """Choose the prior's precision and then `lr`, on validation rows of the first split."""

    def loss(setup: Setup) -> float:
        return scored(setup, path, "validation")["nll"]

    first = Setup("dense Adam", STEPS, RATES[0], batch_size=BATCH)
    best = min((replace(first, decay=decay) for decay in DECAYS), key=loss)
    return min((replace(best, lr=lr) for lr in RATES), key=loss)


def scores_of(path: Path, splits: int) -> np.ndarray:
    """Return [columns, splits]: our accuracy, theirs, our NLL and theirs."""
    setups = Setup("auto", STEPS, 0, density=DENSITY, batch_size=BATCH), tuned_ensemble(path)
    runs = [[scored(replace(x, seed=seed), path, "test") for seed in range(splits)] for x in setups]
    return np.array([[run[name] for run in own] for name in ("accuracy", "nll") for own in runs])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--splits", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    found = {path.stem: scores_of(path, options.splits) for path in options.files}
    found["mean"] = np.mean(list(found.values()), 0)
    print_table(
        ["table", "accuracy (%)", "the ensemble's", "NLL", "the ensemble's"],
        ([name, *map(spread, scores, (1, 1, 3, 3))] for name, scores in found.items()),
    )


if __name__ == "__main__":
    main()
