"""Making `auto` for a task, starting it anew near a trained network, and joining its chains."""

import dataclasses
import math
from typing import Any

import torch

from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld._spec.tensors import Specs
from sparse_sgld.likelihoods import Gaussian
from sparse_sgld.optim.optimizer import SparseSGLD
from sparse_sgld.posterior.samples import Sample

from .task import Task


def sampler_for(task: Task, density: float, options: dict[str, Any]) -> SparseSGLD:
    """Return `auto`, with a seed from torch's generator. A bias that takes a center stays dense."""
    bias, likelihood = task.dense_bias, task.trained_likelihood
    groups: list[dict[str, Any]] = [
        {"params": [x for x in task.model.parameters() if x is not bias]}
    ]
    groups += [] if bias is None else [{"params": [bias], "sparse": False}]
    if isinstance(likelihood, Gaussian):
        lr = {} if "lr" in options else {"lr": RECIPE.noise_lr}
        groups.append({"params": likelihood.parameters(), "sparse": False, **lr})
    given = {"model": task.model, "likelihood": likelihood, **options}
    matrices = [x for x in task.model.parameters() if x.dim() > 1 and x.requires_grad]
    if len(matrices) == 1 and matrices[0].shape[1] > task.num_data:
        # Any columns can fit so few rows, so true ones are lost early, and must be able to return.
        given = {"screen": 1.0} | given
    seed = int(torch.randint(2**62, (), device="cpu"))
    return SparseSGLD.auto(groups, task.num_data, density, seed=seed, **given)


@torch.no_grad()
def blend(specs: Specs, kept: float) -> None:
    """Make each matrix the `kept` share of itself, and for the rest a fresh draw."""
    for parameter, spec in specs.items():
        if spec.is_matrix and parameter.requires_grad:
            # That of torch's own initialisation, unless the model has chosen a smaller one.
            size = min(1 / math.sqrt(3 * spec.inputs), spec.size)
            fresh = torch.randn(parameter.shape, device="cpu").to(parameter)
            if spec.padding is not None:
                fresh[spec.padding] = 0
            parameter.lerp_(size * fresh, 1 - kept)


def joined(found: list[list[Sample]]) -> list[Sample]:
    """Number the chains, and let them share the tensors that are the same, as frozen ones are."""
    first = found[0][0].tensors
    return [
        dataclasses.replace(
            sample,
            chain=chain,
            tensors={
                x: first[x] if own.equals(first[x]) else own for x, own in sample.tensors.items()
            },
        )
        for chain, samples in enumerate(found)
        for sample in samples
    ]
