"""Running a script in this process, alone or as the members of a dense ensemble."""

import contextlib
import io
import runpy
import sys
import warnings
from unittest import mock

import torch

from benchmarks.results import resumable

from .common import Report

MEMBERS = 4


def _report_of(script: str, seed: int, *flags: str) -> Report:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    with (
        mock.patch.object(sys, "argv", [script, "--seed", str(seed), *flags]),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        return runpy.run_module(f"{__package__}.{script}")["report"]


def _dense(script: str, seed: int, members: int, *flags: str) -> dict[str, float]:
    """Return the figures of the script as it is written, or of several that share its steps."""
    seeds = range(members * seed, members * (seed + 1))
    reports = [_report_of(script, each, "--members", str(members), *flags) for each in seeds]
    if members == 1:
        return reports[0].figures
    outputs = (torch.cat(some) for some in zip(*(each.outputs for each in reports), strict=True))
    return reports[0].score(reports[0].y, *outputs)


def _swapped(script: str, seed: int, *flags: str) -> dict[str, float]:
    return _report_of(script, seed, "--swap", *flags).figures


dense, swapped = resumable(_dense, of_a_rival=True), resumable(_swapped)
