"""The time of each way in and out, beside the plainest code that does like work, on one thread."""

import argparse
import copy
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import safetensors.torch
import torch
import torch.nn.functional as F
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LassoCV
from torch import Tensor, nn

from sparse_sgld import Posterior, SparseSGLD, Units, sample, shrink, to_sparse
from sparse_sgld.models import LeNet5
from sparse_sgld.regression import SparseNetRegressor, SpikeSlabRegressor

from .results import Row, store
from .shipping import posterior_of
from .timing import interleaved, mlp, ratio, seconds

Work = Callable[[], object]
FIRST_CALL = """
import torch, sparse_sgld
model = torch.nn.Linear(9, 9)
model(torch.ones(9)).sum().backward()
{}.step()
"""


class Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.lstm, self.head = nn.LSTM(8, 64, batch_first=True), nn.Linear(64, 3)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.lstm(x)[0][:, -1])


def race(case: str, beside: str, plain: Work, ours: dict[str, Work]) -> Iterator[Row]:
    """Work that takes long is timed once."""
    works = {"plain": plain, **ours}
    times = {name: [seconds(work)] for name, work in works.items()}
    if (total := sum(x[0] for x in times.values())) < 3:
        rivals = {name: {"run": work} for name, work in works.items()}
        found = interleaved(rivals, min(max(int(1 / total), 3), 200), torch.device("cpu"))
        times = {name: own["all"] for name, own in found.items()}
    for name in ours:
        found = {
            "ms": 1000 * statistics.median(times[name]),
            "×": ratio(times[name], times["plain"]),
        }
        yield {"work": name, "on": case, "beside": beside, **found}


def sampling(case: str, model: nn.Module, x: Tensor, steps: int) -> Iterator[Row]:
    y = x.flatten(1)[:, :3].argmax(1)

    def adam() -> None:
        own = copy.deepcopy(model)
        optimizer = torch.optim.Adam(own.parameters())
        for rows in torch.randint(len(x), (steps, 64)):
            optimizer.zero_grad()
            F.cross_entropy(own(x[rows]), y[rows]).backward()
            optimizer.step()

    ours = partial(sample, model, (x, y), 0.1, steps=steps, chains=1)
    yield from race(f"{case}, {steps:,} steps", "a loop with Adam", adam, {"`sample`": ours})


def predicting(
    case: str, model: nn.Module, rows: Tensor, samples: int, sizes: tuple[int, ...]
) -> Iterator[Row]:
    posterior, case = posterior_of(model, rows[:256], samples), f"{samples} samples of {case}"
    networks = [posterior.load_sample(i, copy.deepcopy(model)).eval() for i in range(samples)]
    labels, module = posterior.select(1).predict(rows)[0].argmax(1), posterior.to_module()
    calibrated = posterior.select().calibrate(rows, labels)
    for x, y in ((rows[:size], labels[:size]) for size in sizes):

        @torch.no_grad()
        def plain(x: Tensor = x) -> None:
            for network, some in itertools.product(networks, x.split(512)):
                network(some).softmax(-1)

        names = "predict", "predict_proba", "uncertainty", "novelty"
        ours = {f"`{name}`": partial(getattr(posterior, name), x) for name in names}
        ours["`to_module`'s result"] = lambda x=x: [module(some) is None for some in x.split(512)]
        if len(x) > 1:
            ours["`log_likelihood`"] = partial(posterior.log_likelihood, x, y)
            ours["`summary`"] = partial(posterior.summary, x, y)
            ours["`predict_set`"] = partial(calibrated.predict_set, x)
            ours["`calibrate`"] = partial(posterior.select().calibrate, x, y, by_class=True)
        yield from race(
            f"{case}, {len(x):,} row{'s' * (len(x) > 1)}", "a loop over dense copies", plain, ours
        )


def storing(case: str, model: nn.Module, rows: Tensor, folder: Path) -> Iterator[Row]:
    posterior, case = posterior_of(model, rows, 4), f"4 samples of {case}"
    state = {f"{i} {x}": y.clone() for i in range(4) for x, y in model.state_dict().items()}
    write = partial(safetensors.torch.save_file, state, folder / "dense")
    yield from race(
        case, "safetensors, dense", write, {"`save`": partial(posterior.save, folder / "ours")}
    )

    def read() -> object:
        return [x.clone() for x in safetensors.torch.load_file(folder / "dense").values()]

    yield from race(
        case,
        "safetensors, dense",
        read,
        {"`load`": partial(Posterior.load, folder / "ours", model)},
    )
    ours = {
        f"`{x}`": getattr(posterior, x)
        for x in ("to_module", "mean", "std", "inclusion_probability")
    }
    ours["`to_sparse`"] = partial(to_sparse, posterior.to_module())
    yield from race(
        case, "four deep copies", lambda: [copy.deepcopy(model) for _ in range(4)], ours
    )
    narrow = copy.deepcopy(model)
    SparseSGLD(narrow, 0.1, 1000, density=0.3, density_steps=0, units=Units(narrow, rows[:1]))
    yield from race(
        case.partition(" of ")[2],
        "a deep copy",
        partial(copy.deepcopy, narrow),
        {"`shrink`": partial(shrink, narrow, rows[:1])},
    )


def regressing(rows: int, columns: int) -> Iterator[Row]:
    x = torch.randn(rows, columns).double().numpy()
    y, case = x[:, :5].sum(1) + torch.randn(rows).numpy(), f"{rows:,} rows, {columns:,} columns"
    SpikeSlabRegressor().fit(x[:50, :9], y[:50])  # which compiles
    pairs = (SpikeSlabRegressor, LassoCV), (SparseNetRegressor, HistGradientBoostingRegressor)
    for ours, plain in pairs[: 1 if columns > 100 else 2]:
        works = {f"`{ours.__name__}.fit`": partial(ours().fit, x, y)}
        yield from race(case, f"`{plain.__name__}`", partial(plain().fit, x, y), works)


def intervals() -> Iterator[Row]:
    x, model = torch.randn(5000, 20), mlp(20, 64, 64, 1)
    posterior = sample(model, (x[:500], x[:500, :2].prod(1)), 0.1, steps=1500, chains=1)
    networks = [posterior.load_sample(i, copy.deepcopy(model)) for i in range(len(posterior))]
    for some in (x[:1], x):
        case = f"{len(posterior)} samples of a regression, {len(some):,} row{'s' * (len(some) > 1)}"
        plain = torch.no_grad()(
            lambda x=some: torch.stack([each(x) for each in networks]).quantile(0.975, 0)
        )
        yield from race(
            case,
            "a loop over dense copies",
            plain,
            {"`predict_interval`": partial(posterior.predict_interval, some)},
        )


def starting(folder: Path) -> Iterator[Row]:
    def run(optimizer: str) -> None:
        own = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
        subprocess.run([sys.executable, "-c", FIRST_CALL.format(optimizer)], check=True, env=own)

    ours = partial(run, "sparse_sgld.SparseSGLD(model, 0.1, 9)")
    works = {"the first script after installing": ours, "any later script": ours}
    yield from race(
        "one step",
        "the same with Adam",
        partial(run, "torch.optim.Adam(model.parameters())"),
        works,
    )


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    warnings.simplefilter("ignore")  # most of these samples are untrained
    table, wide, images = torch.randn(2000, 20), torch.randn(2000, 784), torch.randn(500, 1, 28, 28)
    with tempfile.TemporaryDirectory() as name:
        rows = [
            *sampling("a small MLP", mlp(20, 64, 64, 3), table, 2000),
            *sampling("an MLP of 3 million", mlp(784, 1380, 1380, 3), wide, 200),
            *predicting("a small MLP", mlp(20, 64, 64, 3), table, 48, (1, 2000)),
            *predicting("an LSTM", Recurrent(), torch.randn(256, 20, 8), 48, (1, 256)),
            *predicting("an MLP of 3 million", mlp(784, 1380, 1380, 10), wide, 4, (1, 2000)),
            *predicting("an MLP with 10,000 classes", mlp(20, 256, 10_000), table, 4, (2000,)),
            *intervals(),
            *storing("LeNet-5", LeNet5(), images, Path(name)),
            *storing("an MLP of 20 million", mlp(784, 4096, 4096, 10), wide[:64], Path(name)),
            *regressing(300, 20),
            *regressing(1000, 5000),
            *starting(Path(name)),
        ]
    store("interfaces", rows)


if __name__ == "__main__":
    main()
