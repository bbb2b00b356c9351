"""Keeping finished runs, storing a benchmark's figures in this folder, and writing tables."""

import functools
import hashlib
import inspect
import json
import os
import platform
import shlex
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

from benchmarks import ROOT
from sparse_sgld import atomic_write

FIGURES = ROOT / "docs" / "figures"
STORED = Path(__file__).parent
Row = dict[str, Any]


def resumable(function: Callable[..., Any], of_a_rival: bool = False) -> Callable[..., Any]:
    """Keep each result under runs/cache, by its arguments and by the source that computed it.

    That source is the benchmark's own folder and, unless the result is `of_a_rival`, the package.
    """
    sources = sorted(Path(inspect.getfile(function)).parent.glob("[!_]*.py"))
    sources += [] if of_a_rival else sorted((ROOT / "sparse_sgld").rglob("*.py"))
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        key = hashlib.sha256(source + repr(arguments).encode()).hexdigest()[:16]
        path = ROOT / "runs" / "cache" / f"{function.__name__}-{key}.pt"
        if not path.exists():
            result = function(*arguments)
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as file:
                torch.save(result, file)
        return torch.load(path, weights_only=True)

    return wrapper


def by_seed(runs: Sequence[Row]) -> Row:
    """Return each figure as a list, with its value in every run."""
    return {name: [run[name] for run in runs] for name in runs[0]}


def source_hash() -> str:
    """Identify the code that is measured, on a machine that may have no git history."""
    paths = (path for x in ("sparse_sgld", "benchmarks") for path in (ROOT / x).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:16]


def hardware() -> str:
    return f"{_processor()}, {os.cpu_count()} cores, torch {torch.__version__}"


def store(name: str, rows: Iterable[Row], **facts: str) -> None:
    """Write NAME.json, from which `python -m benchmarks.results` fills the docs' tables.

    A figure is a number, or a list with one for each seed. Files are named without their folders.
    The `facts` replace the command and the hardware, for figures that were measured elsewhere.
    """
    module = getattr(sys.modules["__main__"].__spec__, "name", "").removesuffix(".__main__")
    arguments = ["DATA" if Path(word).is_dir() else word for word in sys.argv[1:]]
    commit = subprocess.check_output(["git", "describe", "--always"], cwd=ROOT, text=True).strip()
    is_edited = subprocess.call(
        ["git", "diff", "--quiet", "HEAD", "--", "*.py", "*.toml"], cwd=ROOT
    )
    result = {
        "command": shlex.join(["python", "-m", module, *arguments]),
        "commit": commit + "-dirty" * bool(is_edited),
        "hardware": hardware(),
        **facts,
        "rows": [{key: _rounded(value) for key, value in row.items()} for row in rows],
    }
    with atomic_write(STORED / f"{name}.json") as file:
        file.write(json.dumps(result, indent=1, ensure_ascii=False).encode() + b"\n")


def _rounded(value: Any) -> Any:
    if isinstance(value, list):
        return [_rounded(each) for each in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def spread(values: Iterable[float], digits: int = 2, scale: float = 1) -> str:
    """Format a mean and, if there are several values, their standard deviation."""
    scaled = [float(value) * scale for value in values]
    mean = f"{statistics.mean(scaled):.{digits}f}"
    return f"{mean} ± {statistics.stdev(scaled):.{digits}f}" if len(scaled) > 1 else mean


def table_lines(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterable[str]:
    """Yield a Markdown table, each line as soon as its row is known."""
    for some in ([header, ["---"] * len(header)], rows):
        yield from (f"| {' | '.join(map(str, row))} |" for row in some)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print()
    for line in table_lines(header, rows):
        print(line, flush=True)
