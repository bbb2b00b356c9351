"""Run the example on the fused network with several seeds; score the chains apart and merged."""

import argparse
import json
from pathlib import Path

import torch

from lenet5_fashion_mnist import main as example
from sparse_sgld import Posterior, metrics
from sparse_sgld.datasets import fashion_mnist

from ..results import print_table, spread
from .fused import FusedLeNet5


class _SecondPassLeNet5(FusedLeNet5):
    """Holdout's second pass, on the same batch, needs no gradient for the dense convolutions."""

    _seen: torch.Tensor | None = None

    def convolutions(self, images: torch.Tensor) -> list[torch.Tensor]:
        again, self._seen = images is self._seen, images
        return [tensor.detach() if again else tensor for tensor in super().convolutions(images)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3])
    options = parser.parse_args()
    torch.set_num_threads(1)
    folders = [Path("runs") / f"{options.config.stem}-{seed}" for seed in options.seeds]
    for seed, folder in zip(options.seeds, folders, strict=True):
        flags = ["--config", options.config, "--seed", seed, "--out", folder, "--resume"]
        if not (folder / "metrics.json").exists():
            example([*map(str, flags), "--device", "cpu"], _SecondPassLeNet5)

    runs = [json.loads((folder / "metrics.json").read_text()) for folder in folders]
    scales = {
        "density": 100,
        "accuracy": 100,
        "drawn_accuracy": 100,
        "ensemble_accuracy": 100,
        "nll": 1,
        "auroc": 1,
        "ece": 100,
    }
    row = [spread((run[name] for run in runs), 2 if s > 1 else 3, s) for name, s in scales.items()]
    print_table(list(scales), [row])
    print("\naccuracy by seed:", ", ".join(f"{run['accuracy']:.2%}" for run in runs))

    images, labels = fashion_mnist()[1].tensors
    merged = Posterior.merge(
        Posterior.load(f / "posterior.safetensors", FusedLeNet5()) for f in folders
    )
    mean = merged.predict_proba(images)
    r_hat = merged.diagnostics(images[:100], classes=True)["r_hat"].nanmedian()
    print(
        f"merged: accuracy {metrics.accuracy(mean, labels):.2%}, "
        f"NLL {metrics.nll(mean, labels):.3f}, "
        f"ECE {metrics.calibration_error(mean, labels):.2%}, median R-hat {r_hat:.2f}"
    )


if __name__ == "__main__":
    main()
