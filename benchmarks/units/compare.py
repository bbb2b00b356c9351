"""Accuracy and latency of narrow networks on FashionMNIST: `Units` beside torch-pruning."""

import argparse
import statistics
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn

from sparse_sgld import load_shrunk, metrics

from ..data import split_of
from ..results import resumable, store
from ..timing import interleaved, ratio
from .methods import METHODS, Plan, macs

SEEDS, BATCH = range(1, 4), 100  # the batch that is timed


def small_network() -> nn.Module:
    """The paper's LeNet-5, with 16 and 32 channels."""
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.MaxPool2d(2), nn.ReLU(), nn.Flatten()),
        *(nn.Linear(1568, 300), nn.ReLU(), nn.Linear(300, 200), nn.ReLU(), nn.Linear(200, 10)),
    )


FIRST, DENSITY = Plan(1500, 0.003, 3), 0.05  # where the rivals' tuning starts


@resumable
def narrowed(plan: Plan, split: str) -> dict[str, Any]:
    x, y, held, truth = split_of(split)
    torch.manual_seed(plan.seed)
    model = small_network().to(memory_format=torch.channels_last)
    full = macs(model, x[:1])
    model = METHODS[plan.method](model, plan, x, y).eval()
    with torch.no_grad():
        probabilities = torch.cat([model(some) for some in held.split(250)]).softmax(1)
    return {
        "accuracy": metrics.accuracy(probabilities, truth),
        "share": macs(model, x[:1]) / full,
        "weights": model.state_dict(),
    }


def tuned(plan: Plan) -> Plan:
    """Return the best on validation data: of both ways to rank, and of three step sizes."""

    def accuracy(plan: Plan) -> float:
        return narrowed(plan, "validation")["accuracy"]

    if plan.method == "Units":
        return plan
    if plan.method.endswith("pruner"):
        plan = max(plan, replace(plan, across_layers=True), key=accuracy)
    larger = replace(plan, lr=2 * plan.lr)
    further = 4 if accuracy(larger) > accuracy(plan) else 0.5
    return max(plan, larger, replace(plan, lr=further * plan.lr), key=accuracy)


@torch.no_grad()
def latencies(runs: dict[Plan, list[dict[str, Any]]]) -> dict[Plan, list[list[float]]]:
    """Return the times of each seed's network, all taken in turn."""
    x, rivals = split_of("test")[2][:BATCH], {}
    for plan, some in runs.items():
        for seed, run in enumerate(some):
            model = load_shrunk(small_network(), run["weights"])
            model.to(memory_format=torch.channels_last)
            rivals[f"{plan} {seed}"] = {"forward": partial(model, x)}
    times = interleaved(rivals, 30, torch.device("cpu"))
    return {plan: [times[f"{plan} {i}"]["all"] for i in range(len(SEEDS))] for plan in runs}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    plans = (
        tuned(replace(FIRST, method=x, density=1 if x == "dense" else DENSITY)) for x in METHODS
    )
    runs = {plan: [narrowed(replace(plan, seed=seed), "test") for seed in SEEDS] for plan in plans}
    times = latencies(runs)
    whole = next(some[0] for plan, some in times.items() if plan.method == "dense")
    rows = (
        {
            "method": plan.method,
            "operations (%)": 100 * statistics.mean(run["share"] for run in some),
            "accuracy": [100 * run["accuracy"] for run in some],
            "times as fast": [ratio(whole, each) for each in times[plan]],
        }
        for plan, some in runs.items()
    )
    store("units", rows)


if __name__ == "__main__":
    main()
