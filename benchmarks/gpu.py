"""Check a GPU in at most eight minutes: run its tests, time the step, and train LeNet-5 on it.

Each stage is a process of its own with a time limit, and the report grows as they go. The figures
are stored afterwards, on any machine that has the same source, with `--store FOLDER`.
"""

import argparse
import ast
import itertools
import json
import os
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sparse_sgld import atomic_write

from . import ROOT
from .results import Row, hardware, source_hash, store, table_lines

REPORT = ROOT / "runs" / "gpu"
# The seconds from the start by which each stage must end. What one leaves over goes to the next.
DEADLINES = {"tests": 210, "timing": 380, "example": 460}
DEVICE_FIXTURES = {"accelerator", "device", "fast_device"}
LEAST_ACCURACY = 0.89
GENERATED_STEPS = 600


def _run(stage: str, arguments: list[Any], folder: Path, seconds: float) -> str | None:
    """Run Python with its output in the stage's log. Return why it failed, or None if it passed."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path, "PYTHONUNBUFFERED": "1", "TQDM_DISABLE": "1"}
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / f"{stage}.log", "wb") as log:
        options = {"cwd": ROOT, "env": environment, "stdout": log, "stderr": subprocess.STDOUT}
        try:
            done = subprocess.run([sys.executable, *arguments], timeout=seconds, **options)
        except subprocess.TimeoutExpired:
            return f"was stopped after {seconds:.0f} seconds"
    return f"failed with status {done.returncode}" if done.returncode else None


def _files_with_device_tests() -> Iterator[Path]:
    """Pytest imports every file that it is given, and the others need more packages."""
    for path in sorted((ROOT / "tests").rglob("test_*.py")):
        tests = (x for x in ast.parse(path.read_bytes()).body if isinstance(x, ast.FunctionDef))
        if any(argument.arg in DEVICE_FIXTURES for test in tests for argument in test.args.args):
            yield path.relative_to(ROOT)


def tested(folder: Path = REPORT, seconds: float = DEADLINES["tests"]) -> str | None:
    flags = ["-m", "gpu", "--skip-missing", "-v", "-rfEs", "--tb=short", "-p", "no:cacheprovider"]
    flags += ["-n", str(min(os.cpu_count() or 1, 6))]
    return _run("tests", ["-m", "pytest", *flags, *_files_with_device_tests()], folder, seconds)


def timed(folder: Path, seconds: float, device: str) -> str | None:
    arguments = ["-m", "benchmarks.gpu_timing", device, folder / "figures.jsonl"]
    return _run("timing", arguments, folder, seconds)


def write_generated_images(folder: Path) -> None:
    """Write FashionMNIST's four files, with a noisy pattern for each class."""
    random = np.random.default_rng(0)
    patterns = random.uniform(0, 150, (10, 7, 7)).repeat(4, 1).repeat(4, 2)
    folder.mkdir(parents=True, exist_ok=True)
    for prefix, count in (("train", 5000), ("t10k", 1000)):
        labels = random.integers(10, size=count)
        images = patterns[labels] + random.uniform(0, 100, (count, 28, 28))
        for name, array in (("images-idx3", images), ("labels-idx1", labels)):
            header = struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape)
            (folder / f"{prefix}-{name}-ubyte").write_bytes(header + array.astype("u1").tobytes())


def trained(folder: Path, seconds: float, device: str, data: Path | None) -> str | None:
    work = ROOT / "runs" / "gpu-example"
    (work / "metrics.json").unlink(missing_ok=True)
    if data is None:
        write_generated_images(work / "images")
    flags = ["--data", data] if data else ["--data", work / "images", f"--steps={GENERATED_STEPS}"]
    arguments = ["examples/lenet5_fashion_mnist.py", "--device", device, "--out", work, *flags]
    began = time.monotonic()
    if failure := _run("example", arguments, folder, seconds):
        return failure
    scores = json.loads((work / "metrics.json").read_text("utf-8"))
    row = {
        "table": "The LeNet-5 example",
        "images": "FashionMNIST" if data else "generated",
        "steps": scores["steps"],
        "accuracy": round(100 * scores["ensemble_accuracy"], 2),
        "seconds": round(time.monotonic() - began, 1),
    }
    with open(folder / "figures.jsonl", "a", encoding="utf-8") as file:
        print(json.dumps(row), file=file)
    if scores["ensemble_accuracy"] < LEAST_ACCURACY:
        return f"reached an accuracy of {row['accuracy']}%, and needs {LEAST_ACCURACY:.0%}"
    return None


def figures_in(folder: Path) -> list[Row]:
    """Return the rows that are whole. A kill may have cut the last one."""
    lines = (folder / "figures.jsonl").read_text("utf-8").splitlines(keepends=True)
    return [json.loads(line) for line in lines if line.endswith("\n")]


def write_report(folder: Path, run: dict[str, Any]) -> str:
    lines = [f"# {run['hardware']}", ""]
    lines += [f"- {stage}: {outcome} (see {stage}.log)" for stage, outcome in run["stages"].items()]
    for title, group in itertools.groupby(figures_in(folder), lambda row: row["table"]):
        rows = list(group)
        columns = [name for name in rows[0] if name != "table"]
        cells = ([row.get(name, "") for name in columns] for row in rows)
        lines += ["", f"## {title}", "", *table_lines(columns, cells)]
    text = "\n".join([*lines, ""])
    for name, content in (("run.json", json.dumps(run, indent=1)), ("report.md", text)):
        with atomic_write(folder / name) as file:
            file.write(content.encode())
    return text


def check(folder: Path, device: str, data: Path | None) -> bool:
    """Run the stages, and say whether all passed."""
    began = time.monotonic()
    name = {"cpu": "a rehearsal without a GPU", "mps": "MPS"}.get(device)
    run: dict[str, Any] = {
        "hardware": f"{name or torch.cuda.get_device_name()}; {hardware()}",
        "device": device,
        "source": source_hash(),
        "stages": dict.fromkeys(DEADLINES, "has not finished"),
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "figures.jsonl").write_bytes(b"")
    stages = {"tests": (tested,), "timing": (timed, device), "example": (trained, device, data)}
    for stage, (function, *arguments) in stages.items():
        write_report(folder, run)
        seconds = DEADLINES[stage] - (time.monotonic() - began)
        print(f"Running the {stage}, for at most {seconds:.0f} seconds.", flush=True)
        failure = function(folder, seconds, *arguments)
        run["stages"][stage] = failure or "passed"
        lines = (folder / f"{stage}.log").read_text("utf-8", "replace").splitlines()
        print(*(lines[-30:] if failure else lines[-1:] * (stage == "tests")), sep="\n", flush=True)
    print(write_report(folder, run), f"This report is in {folder}.", sep="\n")
    return set(run["stages"].values()) == {"passed"}


def store_figures(folder: Path) -> None:
    run = json.loads((folder / "run.json").read_text("utf-8"))
    if run["device"] == "cpu":
        raise ValueError("this report is of a rehearsal, whose figures say nothing about a GPU")
    if run["source"] != source_hash():
        raise ValueError("this report is of other source code: check out the commit that made it")
    if run["stages"]["tests"] != "passed":
        raise ValueError("this report's tests did not pass: mend them, and run it again")
    store("gpu", figures_in(folder), command="make test-gpu", hardware=run["hardware"])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--report", type=Path, metavar="FOLDER", default=REPORT)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="FashionMNIST's IDX files")
    parser.add_argument("--emulated", action="store_true", help="rehearse without a GPU")
    parser.add_argument("--store", type=Path, metavar="FOLDER", help="store a report's figures")
    options = parser.parse_args(arguments)
    if options.store:
        try:
            return store_figures(options.store)
        except (OSError, ValueError) as error:
            parser.error(str(error))
    device = next((x for x in ("cuda", "mps") if getattr(torch, x).is_available()), "cpu")
    if device == "cpu" and not options.emulated:
        parser.error(
            "torch finds neither CUDA nor MPS. Install a build of torch for your GPU, or rehearse "
            "without one by --emulated."
        )
    if options.data and not options.data.is_dir():
        parser.error(f"there is no folder {options.data}: leave --data out to generate images")
    sys.exit(not check(options.report.resolve(), device, options.data and options.data.resolve()))


if __name__ == "__main__":
    main()
