"""`sample` from a fresh MLP on small tables, beside `auto`, and beside itself kept cold or warm.

DATA has the tables as classes/*.npz, each with `X` and `y`. `auto` takes 4,000 steps, and so
does `sample` by default, with some more if it measures the temperature.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from sparse_sgld import metrics, sample

from .classes import BATCH, DENSITY, STEPS, rows_of, scored
from .methods import Setup
from .results import Row, by_seed, resumable, store
from .trained.scripts import problem_of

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
    setup = Setup("auto", STEPS, 0, density=DENSITY, batch_size=BATCH, seed=seed)
    return found | {"NLL of `auto`": scored(setup, path, part)["nll"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    paths = sorted(parser.parse_args().data.resolve().glob("classes/*.npz"))
    with ProcessPoolExecutor(2) as pool:
        jobs = {x.stem: [pool.submit(losses, x, seed, "test") for seed in range(3)] for x in paths}
    store("fresh", ({"table": x, **by_seed([job.result() for job in jobs[x]])} for x in jobs))


if __name__ == "__main__":
    main()
