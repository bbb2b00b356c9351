"""What every strategy of `sample` has: its chains' samplers, and their samples joined."""

import dataclasses
import warnings
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch

from sparse_sgld._spec.recipe import RECIPE, WARM_FROM
from sparse_sgld.likelihoods import Gaussian
from sparse_sgld.optim.optimizer import SparseSGLD
from sparse_sgld.optim.status import Status
from sparse_sgld.posterior.samples import Sample

from .course import Course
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


class Wishes(NamedTuple):
    """The arguments of `sample` that may be left to it."""

    steps: int | None
    chains: int | None
    teacher: bool | None

    @property
    def keep_the_model(self) -> bool:
        return self.steps == 0 or bool(self.teacher)


class Strategy(ABC):
    """Building one checks the options, and takes every decision that needs no training."""

    count: int  # of the chains
    each: int  # a chain's steps
    probe: int  # those of a first run, which measures something on held-out rows
    is_trained = True

    def __init__(self, task: Task, density: float, options: dict[str, Any]) -> None:
        self._task, self._density, self._options = task, density, dict(options)
        trial = self._sampler(10)  # which takes no step
        self._status = Status(trial)
        self._specs = {p: spec for p, spec in self._status.specs.items() if p.requires_grad}
        self._is_warm = trial.param_groups[0]["temperature"] >= WARM_FROM

    @property
    def steps(self) -> int:
        return self.probe + self.count * self.each

    def _sampler(self, steps: int, cycles: int = 1, **options: Any) -> SparseSGLD:
        options |= {"total_steps": steps, "cycles": cycles}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "cycles=")  # a strategy says that in its own words
            return sampler_for(self._task, self._density, self._options | options)

    @abstractmethod
    def run(self, course: Course) -> None:
        """Add each chain's samples to the course, as soon as it has finished."""

    @abstractmethod
    def _sentences(self) -> list[str]: ...

    def description(self) -> str:
        """Say what was decided, and how to change it."""
        sentences = self._sentences()
        if self._options.get("cost") == "macs":
            sentences.append(f"The budget was {self._density:.1%} of the multiply-adds.")
        if getattr(self._task.batches.source, "is_weighted", False):
            sentences.append(
                "The loader's weights were not used, since they would bend the probabilities."
            )
        return " ".join(sentences)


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
