"""Running `auto` on a task, and starting it anew near a trained network."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Set
from typing import Any

import torch
from torch import Tensor

from sparse_sgld._plan.plan import Plan
from sparse_sgld._shards import world_size
from sparse_sgld._spec.recipe import RECIPE, WARM_FROM
from sparse_sgld._spec.tensors import Specs
from sparse_sgld.likelihoods import Gaussian
from sparse_sgld.optim import reports
from sparse_sgld.optim.optimizer import SparseSGLD
from sparse_sgld.optim.status import Status, plan_of
from sparse_sgld.posterior.collector import Collection, Collector
from sparse_sgld.posterior.sample_set import Samples
from sparse_sgld.posterior.samples import Sample
from sparse_sgld.sparse.training import sampled_layers

from .batches import Batches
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


def _plan_of(sampler: SparseSGLD) -> Plan:
    plan = plan_of(sampler)
    assert plan is not None
    return plan


def _sparse_kernels(task: Task, sampler: SparseSGLD) -> contextlib.AbstractContextManager[Any]:
    """Turn them on where they can run. Each layer still stays dense while that is faster."""
    status = Status(sampler)
    layers = sampled_layers(task.model, status.is_sparse)
    is_local = world_size() == 1 and all(layer.weight.is_cpu for layer in layers)
    is_possible = layers and is_local and not status.is_finetuning
    return sampler.use_sparse_kernels(task.model) if is_possible else contextlib.nullcontext()


def run(task: Task, batches: Batches, sampler: SparseSGLD, bar: Any) -> None:
    torch.clear_autocast_cache()  # the weights have been written since the last forward pass
    trainable = [parameter for parameter in task.model.parameters() if parameter.requires_grad]
    try:
        with _sparse_kernels(task, sampler):
            for batch in itertools.islice(task.training(batches), _plan_of(sampler).total_steps):
                sampler.zero_grad()
                (loss := task.loss(batch)).backward()
                for parameter in (p for p in trainable if p.grad is None):
                    parameter.grad = torch.zeros_like(parameter)  # or it could not be pruned
                sampler.step()
                if task.recorder is not None:
                    task.recorder.keep(sampler.steps)
                if not bar.disable and sampler.steps % 50 == 1:  # which waits for the device
                    bar.set_postfix_str(f"loss {loss.item() / task.loss_scale:.4g}", refresh=False)
                bar.update()
    finally:
        sampler.zero_grad()
        reports.forget_at_exit()


@torch.no_grad()
def blend(specs: Specs, spared: Set[Tensor], kept: float) -> None:
    """Make each matrix the `kept` share of itself, and for the rest a fresh draw."""
    for parameter, spec in specs.items():
        if spec.is_matrix and parameter.requires_grad and parameter not in spared:
            # That of torch's own initialisation, unless the model has chosen a smaller one.
            size = min(1 / math.sqrt(3 * spec.inputs), spec.size)
            fresh = torch.randn(parameter.shape, device="cpu").to(parameter)
            if spec.padding is not None:
                fresh[spec.padding] = 0
            parameter.lerp_(size * fresh, 1 - kept)


def sampled(
    task: Task, sampler: SparseSGLD, bar: Any, chains: int, found: list[list[Sample]]
) -> None:
    """Run a sampler, and add to `found` the samples of each cycle that ends, whatever happens."""
    held, plan = Samples(task.model, task.trained_likelihood), _plan_of(sampler)
    collector = Collector(task.model, sampler, None, Collection(0, 1, None, 1, None))
    collector.follow_steps(held, collector.collect)
    try:
        run(task, task.batches, sampler, bar)
    finally:
        by_cycle = itertools.groupby(held.items, lambda x: plan.cycle(x.step - 1))
        for (start, length), some in by_cycle:
            if (samples := list(some))[-1].step == start + length:
                found.append(_thinned(samples, chains))


def _thinned(samples: list[Sample], chains: int) -> list[Sample]:
    """Keep the last sample of a cold chain, and a warm chain's share of those that are wanted."""
    is_warm = samples[-1].temperatures[0] >= WARM_FROM
    count = min(math.ceil(RECIPE.few_samples / chains), len(samples)) if is_warm else 1
    return [samples[len(samples) * (i + 1) // count - 1] for i in range(count)]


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
