"""Coverage and size of conformal sets, beside a dense ensemble's and MAPIE's, over 200 splits."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from mapie.classification import SplitConformalClassifier
from sklearn.base import BaseEstimator, ClassifierMixin
from torch import Tensor, nn

from sparse_sgld import Posterior, SparseSGLD

from .finetuning.compare import averaged, best_scale
from .results import print_table
from .timing import mlp

STEPS, MEMBERS, SPLITS, LEVEL = 2000, 4, 200, 0.9


class Given(ClassifierMixin, BaseEstimator):
    """Hands MAPIE rows that are probabilities already."""

    def fit(self, probabilities: Any, _: Any = None) -> "Given":
        self.classes_ = np.arange(probabilities.shape[1])
        return self

    def predict_proba(self, probabilities: Any) -> Any:
        return probabilities

    def predict(self, probabilities: Any) -> Any:
        return probabilities.argmax(1)


def by_mapie(held: Tensor, labels: Tensor, new: Tensor) -> Tensor:
    mapie = SplitConformalClassifier(Given().fit(held), LEVEL, "lac", prefit=True)
    mapie.conformalize(held.double().numpy(), labels.numpy())
    return torch.from_numpy(mapie.predict_set(new.double().numpy())[1][..., 0])


def train(model: nn.Module, optimizer: Any, x: Tensor, y: Tensor, steps: int) -> nn.Module:
    is_dense = not isinstance(optimizer, SparseSGLD)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps) if is_dense else None
    for rows in torch.randint(len(x), (steps, 64)):
        optimizer.zero_grad()
        F.cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
        if schedule is not None:
            schedule.step()
    return model


def row(path: Path) -> list[str]:
    torch.manual_seed(0)
    data = np.load(path)
    order = torch.randperm(len(data["y"]))
    x = torch.tensor(data["X"]).float()[order]
    y, half = torch.tensor(np.unique(data["y"], return_inverse=True)[1])[order], len(x) // 2
    x = (x - x[:half].mean(0)) / x[:half].std(0).clamp(min=1e-6)
    widths = x.shape[1], 128, 128, int(y.max()) + 1

    model = mlp(*widths)
    sampler = SparseSGLD.auto(model.parameters(), half, 0.1, total_steps=STEPS)
    posterior = Posterior(model, sampler)
    train(model, sampler, x[:half], y[:half], STEPS)
    members = (mlp(*widths) for _ in range(MEMBERS))
    optimizers = ((each, torch.optim.AdamW(each.parameters(), 3e-3)) for each in members)
    dense = [train(*pair, x[:half], y[:half], STEPS // MEMBERS) for pair in optimizers]

    x, y = x[half:][:1000], y[half:][:1000]
    ours, logits = posterior.predict_proba(x), torch.stack([each(x).detach() for each in dense])
    figures = []
    for _ in range(SPLITS):
        held, new = torch.randperm(len(x)).chunk(2)
        scaled = averaged(logits, best_scale(logits[:, held], y[held])).exp()
        sets = [posterior.calibrate(x[held], y[held]).predict_set(x[new], LEVEL)]
        sets += [by_mapie(p[held], y[held], p[new]) for p in (ours, scaled)]
        covered = [each.gather(1, y[new, None]).float().mean() for each in sets]
        figures.append([*covered, *(each.sum(1).float().mean() for each in sets)])
    mean, error = np.mean(figures, 0), np.std(figures, 0) / SPLITS**0.5
    coverage = [f"{100 * mean[0]:.1f} ± {100 * error[0]:.1f}", f"{100 * mean[1]:.1f}"]
    return [path.stem, str(len(held)), *coverage, *(f"{size:.3f}" for size in mean[3:])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help="each with the arrays X and y")
    header = ["table", "rows", "coverage", "MAPIE's", "size", "MAPIE's", "the ensemble's"]
    print_table(header, map(row, parser.parse_args().files))


if __name__ == "__main__":
    main()
