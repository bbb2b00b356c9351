"""Taking the steps of all the runs of one call of `sample`, and going on after a kill.

Each step's random numbers follow from its number. So a call that goes on only has to read the
earlier batches again, and skip their work.
"""

import contextlib
import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import torch

from sparse_sgld._plan.plan import Keep
from sparse_sgld._shards import world_size
from sparse_sgld._spec.recipe import RECIPE, WARM_FROM
from sparse_sgld.optim import reports
from sparse_sgld.optim.optimizer import SparseSGLD
from sparse_sgld.optim.status import Status, plan_of
from sparse_sgld.posterior import snapshot
from sparse_sgld.posterior.samples import Sample, Stored, tensors_of
from sparse_sgld.sparse.training import sampled_layers

from .batches import Batches
from .checkpoint import Checkpoint
from .folding import write
from .pretrained.teacher import Teacher
from .randomness import Reseed
from .task import Task


@dataclass
class Course:
    task: Task
    reseed: Reseed
    checkpoint: Checkpoint
    bar: Any
    teacher: Teacher | None = None
    found: list[list[Sample]] = field(default_factory=list)  # of each chain that has finished
    decided: dict[str, Any] = field(default_factory=dict)  # what a first run measures or needs
    step: int = 0  # over all runs
    _cycle: list[Sample] = field(default_factory=list)  # the samples of the present one so far
    _first: int = 0  # the step from which there is work to do

    def begin(self) -> bool:
        """Take what the checkpoint holds, and say whether it holds anything."""
        if saved := self.checkpoint.saved:
            *self.found, self._cycle = ([_sample(*x) for x in some] for some in saved["samples"])
            self.decided, self._first = saved["decided"], saved["step"]
            self._load_model()
        return bool(saved)

    def _live(self) -> dict[str, torch.Tensor]:
        tensors = tensors_of(self.task.model, self.task.trained_likelihood).items()
        return {
            x: y for x, y in tensors if y.requires_grad or not isinstance(y, torch.nn.Parameter)
        }

    def _load_model(self) -> None:
        write({x: self.checkpoint.saved["model"][name] for name, x in self._live().items()})

    def save(self, sampler: SparseSGLD | None) -> None:
        samples = [
            [
                (
                    {name: (x.values, x.index) for name, x in own.tensors.items()},
                    own.step,
                    own.temperatures,
                )
                for own in some
            ]
            for some in (*self.found, self._cycle)
        ]
        state = {"step": self.step, "samples": samples, "decided": self.decided}
        state |= {"model": self._live(), "sampler": sampler and sampler.state_dict()}
        self.checkpoint.write(state)

    def run(self, batches: Batches, sampler: SparseSGLD, chains: int | None) -> None:
        """Take a sampler's steps. With `chains`, keep the samples of each cycle that ends."""
        task, plan = self.task, plan_of(sampler)
        assert plan is not None
        torch.clear_autocast_cache()  # the weights have been written since the last forward pass
        trainable = [parameter for parameter in task.model.parameters() if parameter.requires_grad]
        waiting = task.training(batches)
        try:
            with _sparse_kernels(task, sampler):
                for _ in range(plan.total_steps):
                    if self.step == self._first and self.checkpoint.saved:
                        self._load_model()
                        sampler.load_state_dict(self.checkpoint.saved["sampler"])
                        self.checkpoint.saved = {}
                    elif self.step >= self._first and self.checkpoint.is_due:
                        self.save(sampler)
                    self.reseed(self.step)
                    batch = next(waiting)
                    if self.step >= self._first:
                        self._take_step(batch, sampler, trainable)
                        if chains is not None:
                            self._collect(sampler, chains)
                    self.step += 1
                    self.bar.update()
        finally:
            sampler.zero_grad()
            reports.forget_at_exit()
        self.reseed(-2 - self.step)

    def _take_step(self, batch: Any, sampler: SparseSGLD, trainable: list[Any]) -> None:
        sampler.zero_grad()
        loss, total = self.teacher.losses(batch) if self.teacher else [self.task.loss(batch)] * 2
        total.backward()
        for parameter in (p for p in trainable if p.grad is None):
            parameter.grad = torch.zeros_like(parameter)  # or it could not be pruned
        sampler.step()
        if not self.bar.disable and sampler.steps % 50 == 1:  # which waits for the device
            shown = f"loss {loss.item() / self.task.loss_scale:.4g}"
            self.bar.set_postfix_str(shown, refresh=False)

    def _collect(self, sampler: SparseSGLD, chains: int) -> None:
        plan = plan_of(sampler)
        if plan is not None and plan.keep(sampler.steps) is Keep.SAMPLE:
            self._cycle.append(self.sample_of(sampler))
            if plan.ends_cycle(sampler.steps):
                self.found, self._cycle = [*self.found, _thinned(self._cycle, chains)], []

    def sample_of(self, sampler: SparseSGLD) -> Sample:
        """It shares with the last sample the tensors that are the same, as frozen ones are."""
        status, task = Status(sampler), self.task
        before = next(reversed([*itertools.chain(*self.found), *self._cycle]), None)
        tensors = snapshot.tensors_now(task.model, task.trained_likelihood, status, before, {})
        status.raise_faults()
        return Sample(tensors, 0, sampler.steps, status.temperatures())


def _sample(tensors: dict[str, Any], step: int, temperatures: tuple[float, float]) -> Sample:
    return Sample({name: Stored(*pair) for name, pair in tensors.items()}, 0, step, temperatures)


def _sparse_kernels(task: Task, sampler: SparseSGLD) -> contextlib.AbstractContextManager[Any]:
    """Turn them on where they can run. Each layer still stays dense while that is faster."""
    status = Status(sampler)
    layers = sampled_layers(task.model, status.is_sparse)
    is_local = world_size() == 1 and all(layer.weight.is_cpu for layer in layers)
    is_possible = layers and is_local and not status.is_finetuning
    return sampler.use_sparse_kernels(task.model) if is_possible else contextlib.nullcontext()


def _thinned(samples: list[Sample], chains: int) -> list[Sample]:
    """Keep the last sample of a cold chain, and a warm chain's share of those that are wanted."""
    is_warm = samples[-1].temperatures[0] >= WARM_FROM
    count = min(math.ceil(RECIPE.few_samples / chains), len(samples)) if is_warm else 1
    return [samples[len(samples) * (i + 1) // count - 1] for i in range(count)]
