"""The resident memory along a long run of the LeNet-5 example, and while it then predicts."""

import argparse
import itertools
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from lenet5_fashion_mnist import main as example
from run_folder import RunFolder
from sparse_sgld import Posterior

from . import ROOT
from .lenet.fused import FusedLeNet5
from .results import print_table
from .timing import peak_megabytes, status_megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", default=ROOT / "configs" / "paper.toml")
    options, rows, steps = parser.parse_args(), list[list[Any]](), itertools.count(1)
    torch.set_num_threads(1)

    def collect(posterior: Posterior, own: Any = Posterior.collect) -> None:
        own(posterior)
        if (step := next(steps)) % 2000 == 0:
            stored = sum(tensor.nbytes for tensor in posterior.state_dict()["tensors"].values())
            sizes = f"{status_megabytes('VmRSS'):.0f}", f"{stored / 1e6:.1f}"
            rows.append([f"{step:,}", len(posterior), *sizes])

    def report(*arguments: Any, own: Any = RunFolder.report) -> None:
        print_table(["step", "samples", "resident (MB)", "in samples (MB)"], rows)
        print(
            f"\nscoring and plotting add at most {peak_megabytes(lambda: own(*arguments)):.0f} MB"
        )

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(Posterior, "collect", collect),
        mock.patch.object(RunFolder, "report", report),
    ):
        flags = ["--config", options.config, "--steps", 20_000, "--out", Path(folder)]
        example([*map(str, flags), "--device", "cpu"], FusedLeNet5)


if __name__ == "__main__":
    main()
