"""Accuracy and latency of narrow networks on FashionMNIST: `Units` beside torch-pruning."""

import argparse
import statistics
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn

from sparse_sgld import load_shrunk, metrics
from sparse_sgld._figures import BLUE, GREEN, GREY, ORANGE, new_figure

from ..lenet.trial import split_of
from ..real_models import pretrained_resnet18
from ..results import FIGURES, print_table, resumable, spread
from ..timing import interleaved, ratio
from .methods import METHODS, Plan, macs

SEEDS, BATCH = range(1, 4), 100  # the batch that is timed
COLOURS = dict(zip(METHODS, (BLUE, ORANGE, GREEN, GREY, "black"), strict=True))


def small_network() -> nn.Module:
    """The paper's LeNet-5, with 16 and 32 channels."""
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.MaxPool2d(2), nn.ReLU(), nn.Flatten()),
        *(nn.Linear(1568, 300), nn.ReLU(), nn.Linear(300, 200), nn.ReLU(), nn.Linear(200, 10)),
    )


class Case(NamedTuple):
    build: Callable[[], nn.Module]
    first: Plan  # where the rivals' tuning starts
    densities: tuple[float, ...]


CASES = {
    "small": Case(small_network, Plan("", 3000, 0.003, 3), (0.2, 0.05)),
    "resnet": Case(pretrained_resnet18, Plan("", 600, 0.002, 1, batch_size=32), (0.25,)),
}


@resumable
def narrowed(name: str, plan: Plan, split: str) -> dict[str, Any]:
    x, y, held, truth = split_of(split)
    torch.manual_seed(plan.seed)
    model = CASES[name].build().to(memory_format=torch.channels_last)
    full = macs(model, x[:1])
    model = METHODS[plan.method](model, plan, x, y).eval()
    with torch.no_grad():
        probabilities = torch.cat([model(some) for some in held.split(250)]).softmax(1)
    return {
        "accuracy": metrics.accuracy(probabilities, truth),
        "share": macs(model, x[:1]) / full,
        "weights": model.state_dict(),
    }


def tuned(name: str, plan: Plan) -> Plan:
    """Return the best on validation data: of both ways to rank, and of three step sizes."""

    def accuracy(plan: Plan) -> float:
        return narrowed(name, plan, "validation")["accuracy"]

    if plan.method == "Units":
        return plan
    if plan.method.endswith("pruner"):
        plan = max(plan, replace(plan, across_layers=True), key=accuracy)
    larger = replace(plan, lr=2 * plan.lr)
    further = 4 if accuracy(larger) > accuracy(plan) else 0.5
    return max(plan, larger, replace(plan, lr=further * plan.lr), key=accuracy)


def plans_of(name: str) -> list[Plan]:
    """Rivals are tuned at the lowest density."""
    case, plans = CASES[name], []
    for method in METHODS:
        densities = (1.0,) if method == "dense" else case.densities
        plan = tuned(name, replace(case.first, method=method, density=densities[-1]))
        plans += [replace(plan, density=density) for density in densities]
    return plans


@torch.no_grad()
def latencies(name: str, runs: dict[Plan, list[dict[str, Any]]]) -> dict[Plan, list[list[float]]]:
    """Return the times of each seed's network, all taken in turn."""
    x, rivals = split_of("test")[2][:BATCH], {}
    for plan, some in runs.items():
        for seed, run in enumerate(some):
            model = load_shrunk(CASES[name].build(), run["weights"])
            model.to(memory_format=torch.channels_last)
            rivals[f"{plan} {seed}"] = {"forward": partial(model, x)}
    times = interleaved(rivals, 30, torch.device("cpu"))
    return {plan: [times[f"{plan} {i}"]["all"] for i in range(len(SEEDS))] for plan in runs}


def plot(runs: dict[Plan, list[dict[str, Any]]], times: dict[Plan, list[list[float]]]) -> None:
    figure, (axes,) = new_figure(7, 4.2)
    for method, colour in COLOURS.items():
        points = torch.tensor(
            [
                [
                    (1000 * statistics.median(t), 100 * r["accuracy"])
                    for r, t in zip(some, times[plan], strict=True)
                ]
                for plan, some in runs.items()
                if plan.method == method
            ]
        )
        axes.plot(*points.mean(1).T, color=colour, marker="o", label=method)
        axes.scatter(*points.flatten(0, 1).T, color=colour, s=10, alpha=0.4, lw=0)
    axes.set(xlabel=f"milliseconds for {BATCH} images, one thread", ylabel="test accuracy (%)")
    axes.set_title("At 5% and 20% of the operations (mean, and each of three seeds)")
    axes.legend(loc="lower right")
    figure.savefig(FIGURES / "accuracy_by_latency.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", choices=CASES)
    name = parser.parse_args().network
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    runs = {
        plan: [narrowed(name, replace(plan, seed=seed), "test") for seed in SEEDS]
        for plan in plans_of(name)
    }
    times = latencies(name, runs)
    whole = next(some[0] for plan, some in times.items() if plan.method == "dense")
    rows = [
        [
            plan.method,
            "" if plan.method == "Units" else f"lr {plan.lr:g}" + ", global" * plan.across_layers,
            spread((run["share"] for run in some), 1, 100),
            spread((run["accuracy"] for run in some), 2, 100),
            spread((ratio(whole, each) for each in times[plan]), 1),
        ]
        for plan, some in sorted(runs.items(), key=lambda item: -item[0].density)
    ]
    print_table(["method", "tuned to", "operations (%)", "accuracy (%)", "times as fast"], rows)
    if name == "small":
        plot(runs, times)


if __name__ == "__main__":
    main()
