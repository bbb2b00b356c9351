"""Runs each script as written, as four dense networks, and swapped, on one thread each."""

import argparse
from concurrent.futures import ProcessPoolExecutor

from benchmarks.results import Row, by_seed, store

from . import running

SCRIPTS = (
    "scheduled", "convolutions", "beginner", "with_skorch", "recurrent", "resnet", "pretrained",
    "gpt", "lora", "regression", "autoencoder", "recommender",
)  # fmt: skip
SCHEDULERS = ("none", "cosine", "steps", "one-cycle", "plateau", "by hand")
SEEDS = range(3)


def rows_of_script(script: str) -> list[Row]:
    """The dense ensemble is run only where the swap has several cycles to compare with it."""
    found = {
        "as written": [running.dense(script, seed, 1) for seed in SEEDS],
        "swapped": [running.swapped(script, seed) for seed in SEEDS],
    }
    if advised := found["swapped"][0]["advised cycles"]:
        flags = "--cycles", str(advised)
        found[f"with `cycles={advised}`"] = [running.swapped(script, x, *flags) for x in SEEDS]
    if advised or found["swapped"][0]["cycles"] > 1:
        found["four dense"] = [running.dense(script, seed, running.MEMBERS) for seed in SEEDS]
    return [{"script": script, "run": run, **by_seed(each)} for run, each in found.items()]


def row_of_scheduler(scheduler: str) -> Row:
    flags = "--scheduler", scheduler, "--cycles", "4"
    runs = [running.swapped("scheduled", seed, *flags) for seed in SEEDS]
    return {"scheduler": scheduler, **by_seed(runs)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    with ProcessPoolExecutor(parser.parse_args().jobs) as pool:
        scripts, schedulers = (
            pool.map(rows_of_script, SCRIPTS),
            pool.map(row_of_scheduler, SCHEDULERS),
        )
        store("swaps", (row for rows in scripts for row in rows))
        store("schedulers", schedulers)


if __name__ == "__main__":
    main()
