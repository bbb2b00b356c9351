"""`sample` from a fresh MLP on small tables, beside `auto`, and beside itself kept cold or warm.

DATA has the tables as classes/*.npz, each with `X` and `y`. `auto` takes 4,000 steps, and so
does `sample` by default, with some more if it measures the temperature.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from sparse_sgld import Posterior, SparseSGLD, metrics, sample

from .data import rows_of
from .methods import Setup, train
from .results import Row, by_seed, resumable, store
from .trained.scripts import problem_of

STEPS, BATCH, DENSITY = 4000, 64, 0.1
TEMPERATURES = {"NLL of `sample`": {}, "NLL, cold": {"temperature": 0.001}}
TEMPERATURES["NLL, warm"] = {"temperature": 0.5}


@resumable
def losses(path: Path, seed: int, part: str) -> Row:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    (x, y, held, truth), found = rows_of(path, seed, part), {}
    for name, options in TEMPERATURES.items():
        torch.manual_seed(seed)
        model = problem_of(str(path), seed, part).build()
        posterior = sample(model, (x, y), DENSITY, seed=seed, **options)
        found[name] = metrics.nll(posterior.predict_proba(held), truth)
    torch.manual_seed(seed)
    model = problem_of(str(path), seed, part).build()
    sampler = SparseSGLD.auto(model, len(x), DENSITY, total_steps=STEPS)
    posterior = Posterior(model, sampler)
    train(model, [sampler], Setup(STEPS, seed=seed, batch_size=BATCH), x, y)
    return found | {"NLL of `auto`": metrics.nll(posterior.predict_proba(held), truth)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    paths = sorted(parser.parse_args().data.resolve().glob("classes/*.npz"))
    with ProcessPoolExecutor(2) as pool:
        jobs = {x.stem: [pool.submit(losses, x, seed, "test") for seed in range(3)] for x in paths}
    store("fresh", ({"table": x, **by_seed([job.result() for job in jobs[x]])} for x in jobs))


if __name__ == "__main__":
    main()
