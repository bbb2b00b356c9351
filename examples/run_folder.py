"""A helper of the LeNet-5 example: writing its checkpoint, scores, posterior and plots."""

import dataclasses
import io
import json
import pickle
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import TensorDataset

from recipe import Recipe
from sparse_sgld import Posterior, SamplingSchedule, atomic_write, metrics, plots
from sparse_sgld.datasets import FASHION_MNIST_CLASSES
from unfamiliar import auroc, digits_like, mean_image

FORMAT_VERSION = 3
CURVE_IMAGES = 2000  # the curve is scored on the first of the test images, to save time
Curve = list[tuple[int, float, float]]  # step, accuracy, density


def extend(checkpoint: dict[str, Any] | None, recipe: Recipe) -> dict[str, Any]:
    """Give a checkpoint's plan as many more cycles as fit. Return it as a sampler's keywords."""
    if checkpoint is None or not recipe.is_automatic:
        return {}
    plan, count = checkpoint.get("schedule"), "cycles"  # as format 2 has it
    if plan is None:
        plan, count = checkpoint["sampler"]["sampler"]["plan"]["cycles"], "count"
    cycles = recipe.steps * plan[count] // plan["total_steps"]
    plan.update({count: cycles, "total_steps": plan["total_steps"] * cycles // plan[count]})
    if "schedule" in checkpoint:
        return {"total_steps": None, "cycles": None}
    return {"total_steps": plan["total_steps"], "cycles": cycles}


class RunFolder:
    """Every file is replaced atomically, so a kill or a full disk leaves the last good one."""

    def __init__(self, path: Path) -> None:
        self.path, self.checkpoint = path, path / "checkpoint.pt"

    def load_checkpoint(self) -> dict[str, Any] | None:
        if not self.checkpoint.exists():
            print(f"There is no checkpoint in {self.path} yet: starting from step 0.")
            return None
        try:
            checkpoint = torch.load(self.checkpoint, map_location="cpu", weights_only=True)
            version = checkpoint["format_version"]
        except (
            RuntimeError,
            OSError,
            EOFError,
            LookupError,
            TypeError,
            pickle.PickleError,
        ) as error:
            raise ValueError(
                f"{self.checkpoint} is damaged, or not this example's. "
                "Leave out --resume to start anew."
            ) from error
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{self.checkpoint} has the newer format {version}: upgrade sparse_sgld"
            )
        return checkpoint

    def start(
        self, parts: dict[str, Any], recipe: Recipe, checkpoint: dict[str, Any] | None
    ) -> Curve:
        """Prepare the folder, restore `parts` from a checkpoint, and return the curve so far."""
        self.path.mkdir(parents=True, exist_ok=True)
        if checkpoint is not None:
            if "schedule" in checkpoint:  # a run that was begun in format 2 goes on under one
                schedule = parts["schedule"] = SamplingSchedule(parts["sampler"], recipe.steps, 1)
                parts["posterior"] = Posterior(parts["model"], parts["sampler"], schedule=schedule)
            for name, part in parts.items():
                part.load_state_dict(checkpoint[name])
            if "schedule" in parts:
                parts["schedule"].step()
            return checkpoint["curve"]
        if self.checkpoint.exists():
            kept = self.checkpoint.replace(self.path / "checkpoint.previous.pt")
            print(f"Starting anew without --resume; the earlier checkpoint is now {kept}.")
        return []

    def save_checkpoint(self, parts: dict[str, Any], recipe: Recipe, curve: Curve) -> None:
        state = {name: part.state_dict() for name, part in parts.items()}
        state |= {"format_version": FORMAT_VERSION, "recipe": dataclasses.asdict(recipe)}
        buffer = io.BytesIO()  # torch.save would hide a full disk behind an obscure error
        torch.save(state | {"curve": curve}, buffer)
        with atomic_write(self.checkpoint) as file:
            file.write(buffer.getbuffer())

    def report(
        self, posterior: Posterior, recipe: Recipe, curve: Curve, test: TensorDataset
    ) -> None:
        images, labels = test.tensors
        outputs = posterior.predict(images, batch_size=250)
        mean, _, information = posterior.uncertainty(images, batch_size=250)
        digits = digits_like(images)
        doubt_of_digits = posterior.uncertainty(digits, batch_size=250).mutual_information
        novelty = {
            name: posterior.novelty(x, batch_size=250)
            for name, x in {"test images": images, "digits, never seen": digits}.items()
        }
        included = torch.cat([p.flatten() for p in posterior.inclusion_probability().values()])
        scores = {
            "accuracy": float((outputs.argmax(-1) == labels).double().mean()),
            # The paper's definition: the chance that a label drawn from the sample is right.
            "drawn_accuracy": float(outputs.softmax(-1)[:, range(len(labels)), labels].mean()),
            "ensemble_accuracy": metrics.accuracy(mean, labels),
            "nll": metrics.nll(mean, labels),
            "brier": metrics.brier(mean, labels),
            "ece": metrics.calibration_error(mean, labels),
            "auroc": auroc(information, doubt_of_digits),
            "novelty_auroc": auroc(*novelty.values()),
            "density": float(included.double().mean()),
            "samples": len(posterior),
            "steps": recipe.steps,
            "seed": recipe.seed,
        }
        posterior.save(self.path / "posterior.safetensors")
        with atomic_write(self.path / "metrics.json") as file:
            file.write(json.dumps(scores, indent=2).encode() + b"\n")

        steps, accuracy, density = zip(*curve, strict=True)
        names = FASHION_MNIST_CLASSES
        pictures, wrong = images + mean_image(images), mean.argmax(1) != labels
        groups = {
            "test images, classified correctly": information[~wrong],
            "test images, misclassified": information[wrong],
            "digits, never seen": doubt_of_digits,
        }
        figures = {
            "run": plots.run(
                steps, accuracy, density, min(recipe.posterior.get("burn_in", 0), steps[-1])
            ),
            "averaging": plots.averaging(outputs, labels),
            "uncertainty": plots.uncertainty(groups),
            "novelty": plots.novelty(novelty),
            "accuracy_by_class": plots.accuracy_by_class(outputs, labels, names),
            "reliability": plots.reliability(mean, labels),
            "density_by_layer": plots.density_by_layer(posterior),
            "least_certain": plots.least_certain(pictures, mean, labels, names),
        }
        figures["run"].axes[0].set_ylabel(
            f"accuracy, {min(CURVE_IMAGES, len(labels)):,} test images"
        )
        for name, figure in figures.items():
            with atomic_write(self.path / f"{name}.png") as file:
                figure.savefig(file, format="png")
        print(posterior.summary(images, labels, batch_size=250))
        print(
            f"\nOn the test images, one sample is right {scores['accuracy']:.2%} of the time, and "
            f"their average {scores['ensemble_accuracy']:.2%}.\nNovelty tells handwritten digits "
            f"from garments with an AUROC of {scores['novelty_auroc']:.3f}, where 1 is perfect."
            f"\nThe scores, the plots and the posterior are in {self.path}."
        )
