"""Sample a sparse LeNet-5 on FashionMNIST, and write its scores, posterior and plots."""

import argparse
import dataclasses
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler
from tqdm import tqdm

from devices import chosen_device, usable_device
from recipe import Recipe, read_recipe
from run_folder import CURVE_IMAGES, RunFolder, extend
from sparse_sgld import CyclicalLR, Posterior, SparseSGLD
from sparse_sgld.datasets import fashion_mnist
from sparse_sgld.models import LeNet5

DEFAULT_RECIPE = Path(__file__).resolve().parents[1] / "configs" / "default.toml"
CURVE_POINTS = 40


def build(model: nn.Module, recipe: Recipe, num_data: int, **plan: Any) -> dict[str, Any]:
    """Return all that a checkpoint holds. A resumed run brings its own `plan`."""
    groups = []
    for name, parameter in model.named_parameters():
        group: dict[str, Any] = {"params": [(name, parameter)]}
        if not recipe.is_automatic:  # as in the paper, the convolutions stay dense
            group["sparse"] = name.startswith("fc")
        groups.append(group | ({"screen": recipe.screen[name]} if name in recipe.screen else {}))
    options = {"model": model, "num_data": num_data, "seed": recipe.seed, **recipe.sampler}
    if recipe.is_automatic:
        plan = {"total_steps": recipe.steps, "cycles": recipe.cycles} | plan
        sampler = SparseSGLD.auto(groups, **options, **plan)
        posterior = Posterior(model, sampler, **recipe.posterior)
    else:
        sampler = SparseSGLD(groups, **options)
        cycle_steps = recipe.cycle_steps if recipe.cycles != 1 else None
        posterior = Posterior(model, sampler, cycle_steps=cycle_steps, **recipe.posterior)
    return {"model": model, "sampler": sampler, "posterior": posterior}


def scheduler_for(parts: dict[str, Any], recipe: Recipe) -> LRScheduler | None:
    """A sampler with `total_steps` needs none. The paper's recipes have their own step sizes."""
    if recipe.is_automatic:
        return parts.get("schedule")
    cycle_steps = recipe.cycle_steps if recipe.schedule == "cosine" else 1
    return CyclicalLR(parts["sampler"], cycle_steps, last_epoch=parts["sampler"].steps - 1)


def batches(recipe: Recipe, num_data: int, first_step: int) -> Iterator[Tensor]:
    """Yield the rows of each step. They depend on the step alone, so a run can resume anywhere."""
    per_epoch = max(num_data // recipe.batch_size, 1)
    for step in range(first_step, recipe.steps):
        epoch, place = divmod(step, per_epoch)
        if place == 0 or step == first_step:
            order = np.random.default_rng([recipe.seed, epoch]).permutation(num_data)
        yield torch.from_numpy(order[place * recipe.batch_size : (place + 1) * recipe.batch_size])


def backward(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    model.zero_grad()
    loss = F.cross_entropy(model(images), labels)
    loss.backward()
    return loss.detach()


@torch.no_grad()
def accuracy(model: nn.Module, images: Tensor, labels: Tensor) -> float:
    predicted = torch.cat([model(batch).argmax(1) for batch in images.split(250)])
    return float((predicted == labels).float().mean())


def run(options: argparse.Namespace, model_class: type[nn.Module]) -> None:
    folder = RunFolder(options.out)
    checkpoint = folder.load_checkpoint() if options.resume else None
    recipe = choose_recipe(options, checkpoint and Recipe(**checkpoint["recipe"]))
    device = chosen_device(options.device)
    train_set, test_set = fashion_mnist(options.data)
    images, labels = (tensor.to(device) for tensor in train_set.tensors)
    watched = [tensor[:CURVE_IMAGES].to(device) for tensor in test_set.tensors]

    torch.manual_seed(recipe.seed)
    model = model_class().to(device).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    try:
        parts = build(model, recipe, len(images), **extend(checkpoint, recipe))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{options.config or DEFAULT_RECIPE}: {error}") from error
    curve = folder.start(parts, recipe, checkpoint)
    sampler, posterior = parts["sampler"], parts["posterior"]
    scheduler = scheduler_for(parts, recipe)

    steps = batches(recipe, len(images), sampler.steps)
    with tqdm(steps, total=recipe.steps, initial=sampler.steps, unit="step") as progress:
        for rows in progress:
            # The closure is for holdout screening. Otherwise backward(), then step(), will do.
            loss = sampler.step(partial(backward, model, images[rows], labels[rows]))
            if scheduler is not None:  # otherwise the posterior collects by itself
                scheduler.step()
                posterior.collect()

            step, last = sampler.steps, sampler.steps == recipe.steps
            if step % 20 == 1:
                progress.set_postfix_str(f"loss {loss:.3f}, density {sampler.density():.2%}", False)
            if step % max(recipe.steps // CURVE_POINTS, 1) == 0 or last:
                curve.append((step, accuracy(model, *watched), sampler.density()))
            if step % recipe.checkpoint_every == 0 or last:
                folder.save_checkpoint(parts, recipe, curve)

    print(sampler.summary())
    # A run gathers its moments from batches in memory. These rows make a resumed run's the same.
    posterior.linearize(images[:2048])
    folder.report(posterior, recipe, curve, test_set)


def choose_recipe(options: argparse.Namespace, resumed: Recipe | None) -> Recipe:
    """Return the recipe that the flags ask for. A resumed run keeps its own, or runs longer."""
    recipe = (
        resumed if resumed and not options.config else read_recipe(options.config or DEFAULT_RECIPE)
    )
    if options.seed is not None:
        recipe = dataclasses.replace(recipe, seed=options.seed)
    if resumed is None:
        return recipe if options.steps is None else recipe.lasting(options.steps)
    if options.seed is None:
        recipe = dataclasses.replace(recipe, seed=resumed.seed)
    steps = resumed.steps if options.steps is None else options.steps
    if (
        resumed
        not in (dataclasses.replace(recipe, steps=resumed.steps), recipe.lasting(resumed.steps))
        or steps < resumed.steps
    ):
        raise ValueError(
            f"the run in {options.out} has another recipe or seed, or more steps. Give --resume "
            "alone to go on with it, or choose another --out."
        )
    return dataclasses.replace(resumed, steps=steps)


def main(arguments: list[str] | None = None, model_class: type[nn.Module] = LeNet5) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", type=Path, metavar="FILE", help="default: configs/default.toml")
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder of the IDX files")
    parser.add_argument("--out", type=Path, metavar="DIR", default=Path("runs/lenet5"))
    parser.add_argument("--steps", type=int, metavar="N", help="stretch the recipe to N steps")
    parser.add_argument("--seed", type=int, metavar="S")
    parser.add_argument(
        "--device", type=usable_device, metavar="D", help="default: a GPU if one works"
    )
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint in --out")
    try:
        run(parser.parse_args(arguments), model_class)
    except KeyboardInterrupt:
        print("Stopped. Add --resume to go on from the last checkpoint.", file=sys.stderr)
        sys.exit(130)
    except (ValueError, OSError, FloatingPointError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
