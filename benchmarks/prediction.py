"""A posterior's predictions and its module, beside a plain loop over its samples."""

import copy
import statistics
import warnings
from functools import partial
from timeit import timeit

import torch
from torch import Tensor, nn

from sparse_sgld import Posterior, SparseSGLD
from sparse_sgld.models import LeNet5

from .results import Row, store
from .timing import interleaved, mlp, peak_megabytes, ratio, speed_options


def posterior_of(model: nn.Module, samples: int) -> Posterior:
    sampler = SparseSGLD(model, 1e-3, 60_000, density=0.1, density_steps=0)
    posterior = Posterior(model, sampler)
    for _ in range(samples):
        for parameter in model.parameters():
            parameter.grad = torch.zeros_like(parameter)
        sampler.step()
        posterior.collect()
    return posterior


@torch.no_grad()
def row(name: str, model: nn.Module, x: Tensor, samples: int) -> Row:
    """The plain loop runs each network and takes its softmax, and keeps nothing."""
    posterior = posterior_of(model, samples)
    networks = [posterior.load_sample(i, copy.deepcopy(model)).eval() for i in range(samples)]
    module, repeats = posterior.to_module(), 20 if len(x) == 1 else 1
    ways = {
        "plain": lambda: [
            each(rows).softmax(-1) is None for each in networks for rows in x.split(512)
        ],
        "the module": lambda: [module(rows) is None for rows in x.split(512)],
        "`predict_proba`": lambda: posterior.predict_proba(x),
        "`uncertainty`": lambda: posterior.uncertainty(x),
    }
    rivals = {way: {"run": partial(timeit, work, number=repeats)} for way, work in ways.items()}
    times = {
        x: y["all"] for x, y in interleaved(rivals, 60 if len(x) == 1 else 5, x.device).items()
    }
    plain = times.pop("plain")
    return {
        "samples": f"{samples} of {name}",
        "rows": len(x),
        "plain time (ms)": [1000 * statistics.median(plain) / repeats],
        **{f"time of {way}": [ratio(own, plain)] for way, own in times.items()},
        "peak MB": [peak_megabytes(ways["`predict_proba`"])],
    }


def main() -> None:
    speed_options(__doc__)
    warnings.simplefilter("ignore")  # these samples are untrained, and all but the same
    one, wide = torch.randn(1, 784), partial(mlp, 64, 256, 10_000)
    cases = [
        ("an MLP", mlp(784, 256, 128, 10), one, 4),
        ("LeNet-5", LeNet5(), one.view(1, 1, 28, 28), 4),
        ("a small MLP", mlp(20, 64, 64, 3), one[:, :20], 48),
        ("LeNet-5", LeNet5(), torch.randn(500, 1, 28, 28), 8),
        ("an MLP of 3 million", mlp(784, 1380, 1380, 10), torch.randn(100, 784), 8),
        *(("an MLP with 10,000 classes", wide(), torch.randn(100, 64), count) for count in (8, 32)),
    ]
    store("prediction", [row(*case) for case in cases])


if __name__ == "__main__":
    main()
