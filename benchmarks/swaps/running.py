"""Running a script in this process."""

import contextlib
import io
import runpy
import sys
import warnings
from typing import Any
from unittest import mock

import torch

from benchmarks.networks import outputs_and_features
from benchmarks.results import resumable

from .common import Report

MOST_KNOWN = 10_000  # training rows or tokens, on which the other detectors are fitted


def report_of(script: str, seed: int, *flags: str) -> Report:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    with (
        mock.patch.object(sys, "argv", [script, "--seed", str(seed), *flags]),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        return runpy.run_module(f"{__package__}.{script}")["report"]


def _dense(script: str, seed: int, *flags: str) -> dict[str, Any]:
    """Run the script as it is written. Return its outputs, and its head with that one's inputs."""
    report = report_of(script, seed, *flags)
    x, y = report.known
    rows = MOST_KNOWN // (1 if y.is_floating_point() else y[0].numel())
    known = {name: each[:rows] for name, each in x.items()} if isinstance(x, dict) else x[:rows]
    found = {"figures": report.figures, "y": report.scored.y, "labels": y[:rows]}
    for name, inputs in {"known": known, **report.scored.inputs()}.items():
        outputs, features, head = outputs_and_features(report.model, inputs)
        found.setdefault("outputs", {})[name] = outputs
        found.setdefault("features", {})[name] = features
    return found | {"head": head and head.state_dict()}


dense = resumable(_dense, of_a_rival=True)
