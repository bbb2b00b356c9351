"""The step beside AdamW's on real sizes, while the model is dense and while the budget falls."""

import copy
import multiprocessing
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

from sparse_sgld import SparseSGLD, _kernels

from .results import print_table
from .timing import interleaved, milliseconds, peak_megabytes, ratio, speed_options

DISTILBERT = "distilbert/distilbert-base-uncased"
# The model, the steps of the fall to 10%, and the steps that are timed, after three of warm-up.
CASES = [
    ("transformer", 10**6, 12),
    ("transformer", 200, 60),
    ("transformer", 40, 37),
    ("transformer", 10, 7),
    ("transformer", 5, 2),
    ("DistilBERT", 10**6, 5),
    ("DistilBERT", 12, 9),
]


def task(name: str) -> tuple[nn.Module, Callable[[nn.Module], Tensor]]:
    """Return a model, and the loss of a small batch."""
    torch.manual_seed(0)
    if name == "transformer":
        layers, x = (
            (nn.TransformerEncoderLayer(512, 8, 2048) for _ in range(8)),
            torch.randn(8, 2, 512),
        )
        return nn.Sequential(*layers), lambda model: (model(x) - x).square().mean()
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    texts = ["A quiet, moving film.", "Two hours that I will not get back.", "Fun!", "Dull."]
    batch = AutoTokenizer.from_pretrained(DISTILBERT)(texts, padding=True, return_tensors="pt")
    pretrained = AutoModelForSequenceClassification.from_pretrained(DISTILBERT)
    return pretrained, lambda model: model(**batch, labels=torch.tensor([1, 0, 1, 0])).loss


def optimizer_for(model: nn.Module, fall: int | None) -> torch.optim.Optimizer:
    if fall is None:
        return torch.optim.AdamW(model.parameters(), 5e-5)
    options = {"momentum": 0.9, "precondition": True, "density": 0.1, "density_steps": fall}
    return SparseSGLD(model.parameters(), 5e-5, 50_000, temperature=0.001, **options)


def peak(name: str, fall: int | None) -> float:
    """Return how far the optimizer raises the peak, in bytes a weight. It needs a new process."""
    small = nn.Linear(50, 50)
    small(torch.ones(50)).sum().backward()
    optimizer_for(small, fall).step()  # which compiles
    model, loss = task(name)
    loss(model).backward()

    def steps() -> None:
        optimizer = optimizer_for(model, fall)
        for _ in range(min(fall or 2, 40) if fall != 10**6 else 2):
            optimizer.step()

    return peak_megabytes(steps) * 1e6 / sum(p.numel() for p in model.parameters())


def race(name: str, fall: int, rounds: int, device: torch.device) -> list[str]:
    (start, loss), rivals = task(name), {}
    for who, own_fall in (("AdamW", None), ("ours", fall)):
        model = copy.deepcopy(start)
        rivals[who] = {
            "backward": lambda model=model: (model.zero_grad(), loss(model).backward()),
            "step": optimizer_for(model, own_fall).step,
        }
    times = interleaved(rivals, rounds, device)
    ours, theirs = times["ours"]["step"], times["AdamW"]["step"]
    return [f"{milliseconds(ours)} / {milliseconds(theirs)}", f"{ratio(ours, theirs):.2f}"]


def rows(device: torch.device) -> Iterator[list[Any]]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        adam = {name: pool.apply(peak, (name, None)) for name in dict.fromkeys(c[0] for c in CASES)}
        peaks = [pool.apply(peak, case[:2]) for case in CASES]
    for (name, fall, rounds), our_peak in zip(CASES, peaks, strict=True):
        label = "stays dense" if fall == 10**6 else f"{fall} steps"
        yield [name, label, *race(name, fall, rounds, device), f"{our_peak:.1f} / {adam[name]:.1f}"]


def reference_ratio(device: torch.device) -> str:
    """Time the step in plain torch, which runs where there are no fused kernels."""
    with mock.patch.object(_kernels, "choose", return_value=_kernels.Reference):
        return " | ".join(race("transformer", 200, 9, device))


def main() -> None:
    device = speed_options(__doc__).device
    header = ["model", "fall to 10%", "step() (ms): ours / AdamW", "× AdamW"]
    print_table([*header, "peak (bytes a weight): ours / AdamW"], rows(device))
    print("\nthe reference, on the transformer's fall of 200 steps:", reference_ratio(device))


if __name__ == "__main__":
    main()
