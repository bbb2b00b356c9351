"""Runs each script as written and swapped, on one thread, and prints a table."""

import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks import ROOT
from benchmarks.results import print_table, resumable, spread

SCRIPTS = ("beginner", "resnet", "pretrained", "gpt", "lora", "with_skorch")
UNSEEN = ("recurrent", "autoencoder", "regression")  # no default was chosen on these
DIGITS = {"accuracy": 1, "EMA": 1, "NLL": 3, "RMSE": 3}


@resumable
def swap(script: str, seed: int) -> list[dict[str, float]]:
    """Return the figures of a script as it was written, and then swapped."""
    command = [sys.executable, "-m", f"benchmarks.swaps.{script}", "--seed", str(seed)]
    options: dict[str, Any] = {"cwd": ROOT, "env": os.environ | {"OMP_NUM_THREADS": "1"}}
    outputs = (subprocess.check_output(command + flags, **options) for flags in ([], ["--swap"]))
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def row(script: str, runs: list[list[dict[str, float]]]) -> list[str]:
    cells = [
        ", ".join(
            f"{name} {spread((run[side][name] for run in runs), digits)}"
            for name, digits in DIGITS.items()
            if name in runs[0][side]
        )
        for side in (0, 1)
    ]
    return [script, *cells, spread(ours["seconds"] / own["seconds"] for own, ours in runs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scripts", nargs="*", default=[*SCRIPTS, *UNSEEN])
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ThreadPoolExecutor(options.jobs) as pool:
        runs = {
            script: [
                pool.submit(swap, script, seed) for seed in range(1 if script in UNSEEN else 3)
            ]
            for script in options.scripts
        }
        rows = (row(script, [run.result() for run in some]) for script, some in runs.items())
        print_table(["script", "as written", "swapped", "× the training time"], rows)


main()
