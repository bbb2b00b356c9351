"""`predict_proba` beside the plain forward passes and softmaxes of its samples."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld import Posterior, SparseSGLD
from sparse_sgld.models import LeNet5

from .results import print_table
from .timing import interleaved, milliseconds, mlp, peak_megabytes, ratio, speed_options


def posterior_of(model: nn.Module, samples: int) -> Posterior:
    sampler = SparseSGLD(model.parameters(), 1e-3, 60_000, density=0.01, density_steps=0)
    posterior = Posterior(model, sampler)
    for _ in range(samples):
        for parameter in model.parameters():
            parameter.grad = torch.zeros_like(parameter)
        sampler.step()
        posterior.collect()
    return posterior


@torch.no_grad()
def row(name: str, model: nn.Module, x: Tensor) -> list[Any]:
    few, many = posterior_of(model, 8), posterior_of(model, 32)
    networks = [few.load_sample(i, copy.deepcopy(model)).eval() for i in range(len(few))]

    def plain() -> None:
        for network in networks:
            for batch in x.split(512):
                network(batch).softmax(-1)

    rivals = {"plain": {"run": plain}, "ours": {"run": lambda: few.predict_proba(x)}}
    theirs, ours = (times["all"] for times in interleaved(rivals, 5, x.device).values())
    peaks = [peak_megabytes(lambda p=p: p.predict_proba(x)) for p in (few, many)]  # type: ignore[misc]
    times = f"{milliseconds(ours)} / {milliseconds(theirs)}"
    return [name, times, f"{ratio(ours, theirs):.2f}", f"{peaks[0]:.0f}, {peaks[1]:.0f}"]


def main() -> None:
    speed_options(__doc__)
    cases = [
        ("LeNet-5, 1,500 images", LeNet5(), torch.randn(1500, 1, 28, 28)),
        ("MLP of 3 million, 100 rows", mlp(784, 1380, 1380, 10), torch.randn(100, 784)),
        ("10,000 classes, 1,500 rows", mlp(64, 256, 10_000), torch.randn(1500, 64)),
    ]
    header = ["8 samples of", "ours / plain (ms)", "ratio", "peak MB with 8 and 32 samples"]
    print_table(header, (row(*case) for case in cases))


if __name__ == "__main__":
    main()
