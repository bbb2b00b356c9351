"""`sample` on pretrained models, untuned, beside other pruners that get the same processor time.

DATA has clinc.npz, trec.npz and sst2.npz, each with `text`, `y` and `is_test`. The rivals'
learning rate is the best of three on validation rows, in runs of 40 seconds.
`nncf.prune` ranks as gradual magnitude pruning does, and runs on the small models.
"""

import argparse
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import nn

from benchmarks.pruners import methods
from benchmarks.results import Row, by_seed, resumable, store
from benchmarks.timing import interleaved, ratio
from sparse_sgld import sample, to_sparse

from .tasks import autocast, fine_tuned, scores, task_of

TUNING = 40  # seconds
LR_FACTORS = 1, 3, 9  # times the fine-tuning's, or for the ResNet a third of that
CASES = [
    ("DistilBERT, SST-2", 0.1, "weights"),
    ("distilgpt2", 0.25, "weights"),
    ("MiniLM, CLINC", 0.1, "weights"),
    ("distilgpt2", 0.5, "weights"),
    ("ResNet-18", 0.1, "weights"),
    ("MiniLM, TREC", 0.1, "weights"),
    ("ResNet-18", 0.15, "macs"),
]


@resumable
def sampled(
    name: str, folder: Path, seed: int, density: float, cost: str, steps: int | None
) -> tuple[Row, dict[str, Any]]:
    """Return the figures of the network, and its weights as `to_sparse` stores them."""
    task, model = task_of(name, folder), fine_tuned(name, folder, seed)[0]
    loss = (lambda model, batch: model(**batch).loss) if name == "distilgpt2" else None
    start = time.process_time()
    with autocast():
        posterior = sample(
            model, task.batches["training"], density, steps=steps, cost=cost, loss=loss, seed=seed
        )
    found = {"seconds": time.process_time() - start}
    with tempfile.TemporaryDirectory() as own:
        posterior.save(path := Path(own) / "posterior")
        found["MB"] = path.stat().st_size / 1e6
    model = posterior.load_sample(0, model)
    tables = {x.weight for x in model.modules() if isinstance(x, nn.Embedding)}
    for column, left_out in (("weights (%)", tables), ("with embeddings (%)", ())):
        counted = [p for p in model.parameters() if p not in set(left_out)]
        found[column] = (
            100 * sum(int(p.count_nonzero()) for p in counted) / sum(p.numel() for p in counted)
        )
    return found | scores(model, task.batches["test"]), to_sparse(model).state_dict()


def figures_of(case: tuple[str, float, str], folder: Path, seed: int) -> dict[str, Row]:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    (name, density, cost), task = case, task_of(case[0], folder)
    model, seconds = fine_tuned(name, folder, seed)
    size = len(
        safetensors.torch.save({x: p.detach().contiguous() for x, p in model.named_parameters()})
    )
    found = {"dense": {"seconds": seconds, "MB": size / 1e6} | scores(model, task.batches["test"])}
    found["`sample`"] = sampled(name, folder, seed, density, cost, None)[0]
    if cost == "macs":
        return found
    seconds, first = round(found["`sample`"]["seconds"]), next(iter(methods.GRADUAL))

    def rival(method: str, *rest: Any) -> Row:
        return methods.figures(method, name, folder, seed, density, *rest)

    def error(lr: float) -> float:
        lowest = min(x[1] for x in CASES if x[0] == name)
        own = methods.figures(first, name, folder, seed, lowest, "validation", TUNING, lr)
        return own.get("perplexity") or -own["accuracy"]

    lr = min((task.lr * x / (3 if name == "ResNet-18" else 1) for x in LR_FACTORS), key=error)
    for method in [first] if name.lower().startswith("distil") else methods.GRADUAL:
        found[method] = rival(method, "test", seconds, lr) | {"lr": lr}
    if name != "distilgpt2":
        found["`sample`, `steps=0`"] = sampled(name, folder, seed, density, cost, 0)[0]
    return found | {method: rival(method, "test") for method in methods.AT_ONCE}


@torch.no_grad()
def speed(case: tuple[str, float, str], folder: Path, seed: int) -> float:
    """Return how many times as fast `to_sparse` runs a batch, in float32 on one thread."""
    task, dense = task_of(case[0], folder), fine_tuned(case[0], folder, seed)[0]
    sparse, batches = to_sparse(dense), task.batches["test"]
    sparse.load_state_dict(sampled(case[0], folder, seed, *case[1:], None)[1])
    batch = {x: y for x, y in batches[len(batches) // 2].items() if x != "labels"}
    batch = {"x": torch.randn(8, 1, 224, 224)} if "x" in batch else batch
    models = {"dense": dense, "sparse": sparse}
    times = interleaved(
        {x: {"run": partial(y, **batch)} for x, y in models.items()}, 7, torch.device("cpu")
    )
    return ratio(times["dense"]["all"], times["sparse"]["all"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    folder, seeds, rows = options.data.resolve(), range(options.seeds), []
    with ProcessPoolExecutor(options.jobs) as pool:
        jobs = {x: [pool.submit(figures_of, x, folder, seed) for seed in seeds] for x in CASES}
    torch.set_num_threads(1)
    for case in sorted(CASES, key=lambda x: (x[0] == "distilgpt2", x)):
        runs = [job.result() for job in jobs[case]]
        for seed, run in enumerate(runs):
            run["`sample`"]["times as fast"] = speed(case, folder, seed)
        budget = f"{case[1]:.0%}" + " of the operations" * (case[2] == "macs")
        for method in runs[0]:
            rows.append(
                {"model": case[0], "budget": budget, "method": method}
                | by_seed([run[method] for run in runs])
            )
    store("hub", rows)


if __name__ == "__main__":
    main()
