"""How `sample` spends its steps: on the cycles of one run, or on forks of a trained network."""

import warnings
from typing import Any

import torch

from sparse_sgld._spec.recipe import RECIPE, WARM_FROM
from sparse_sgld._spec.tensors import head_of, is_mostly_trained
from sparse_sgld.optim.optimizer import SparseSGLD
from sparse_sgld.optim.status import Status
from sparse_sgld.posterior.samples import Sample, tensors_of

from . import chains, warmth
from .task import Task


class Strategy:
    """Building it checks the options, and takes every decision that needs no training."""

    def __init__(
        self, task: Task, density: float, count: int, steps: int | None, options: dict[str, Any]
    ) -> None:
        self._task, self._density, self._count, self._options = task, density, count, dict(options)
        trial = chains.sampler_for(task, density, options | {"total_steps": 10})  # takes no step
        self._specs = {p: spec for p, spec in Status(trial).specs.items() if p.requires_grad}
        self.forks = self._looks_trained() if task.is_fitted is None else task.is_fitted
        self._spared = {parameter for parameter, spec in self._specs.items() if spec.trained}
        if self.forks and options.get("pretrained") is None:
            # So large a model has learned more than these rows could teach it again.
            least = max(RECIPE.large_model, RECIPE.weights_per_row * task.num_data)
            self._spared = set(self._specs) if Status(trial).workload.weights > least else set()
        is_open = warmth.is_open(task, self._specs, options) and not self._spared
        self._split, self._measured = warmth.split(task) if is_open else None, ""
        self._divide(trial, steps)
        live = tensors_of(task.model, task.likelihood).values()
        self._given = {tensor: tensor.detach().to("cpu", copy=True) for tensor in live}

    def _looks_trained(self) -> bool:
        head = head_of(self._specs).matrix
        return is_mostly_trained(self._specs) and (head is None or bool(self._specs[head].trained))

    def _divide(self, trial: SparseSGLD, steps: int | None) -> None:
        """Choose the steps of each chain, and of the run that measures the temperature."""
        workload, groups, count = Status(trial).workload, trial.param_groups, self._count
        share = RECIPE.fork_share if self.forks else 1
        needed = share * workload.cycle_steps()
        if self.forks:
            least = RECIPE.shortest_fork if self._split is None else RECIPE.shortest_measured_fork
        else:
            is_warm = groups[0]["temperature"] >= WARM_FROM
            least = RECIPE.shortest_warm_cycle if is_warm else RECIPE.shortest_fresh_chain
        usual = each = round(max(needed, least))
        runs = count + (self._split is not None)
        self._probe = min(round(needed / share), usual if steps is None else steps // runs)
        self._probe *= self._split is not None
        if steps is not None:
            each = (steps - self._probe) // count
        self.steps, self._lengths = self._probe + count * each, [each] * count
        # Pruning takes steps. If forks have too few, the first is pruned for all the others.
        to_prune = share * workload.cycle_steps(labels=self._task.labels_per_row)
        can_share = self.forks and count > 1 and self._density < 1
        self._has_trunk = can_share and each < RECIPE.too_short * to_prune
        if self._has_trunk:
            later = round((1 - RECIPE.trunk_share) * each)
            self._lengths = [count * each - (count - 1) * later] + [later] * (count - 1)
        if self._lengths[0] < RECIPE.too_short * needed:
            warnings.warn(
                f"steps={steps:,} leaves {each:,} for each chain, which is too few to learn in. "
                f"Left out, it would give each {usual:,}.",
                RuntimeWarning,
                stacklevel=4,
            )

    def run(self, bar: Any, found: list[list[Sample]]) -> None:
        """Add each chain's samples to `found`, as soon as it has finished."""
        task, count = self._task, self._count
        if self._split is not None:
            self._measure_temperature(self._split, bar)
        if not self.forks:
            chains.sampled(task, self._sampler(sum(self._lengths), count), bar, count, found)
            return
        for number, steps in enumerate(self._lengths):
            if self._has_trunk and number > 0:
                sampler = self._sampler(steps, init="nonzero")
            else:
                self._fork()
                sampler = self._sampler(steps)
            chains.sampled(task, sampler, bar, count, found)

    def _measure_temperature(self, split: warmth.Split, bar: Any) -> None:
        if self.forks:  # the network has seen the rows that are held out
            chains.blend(self._specs, self._spared, 0)
        sampler = self._sampler(self._probe, temperature=RECIPE.cold_temperature)
        chains.run(self._task, split.rest, sampler, bar)
        chosen, self._measured = warmth.choice(self._task, split)
        self._options |= chosen
        if not self.forks:  # the first cycle starts from a trace of this one, as the others do
            chains.blend(self._specs, self._spared, RECIPE.kept_in_fork)
            self._options["pretrained"] = False

    @torch.no_grad()
    def _fork(self) -> None:
        for tensor, values in self._given.items():
            tensor.copy_(values)
        chains.blend(self._specs, self._spared, RECIPE.kept_in_fork)

    def _sampler(self, steps: int, cycles: int = 1, **options: Any) -> SparseSGLD:
        options |= {"total_steps": steps, "cycles": cycles}
        options |= {"pretrained": list(self._spared)} if self.forks else {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "cycles=")  # `_divide` has said it in our own words
            return chains.sampler_for(self._task, self._density, self._options | options)

    def description(self) -> str:
        """Say what was decided, and how to change it."""
        how = "forks of a trained network" if self.forks else "cycles of a run from the start"
        steps = f"{self._lengths[0]:,} steps each"
        sentences = [f"The chains are {how}, of {steps}, on {self._task.num_data:,} rows."]
        if self._has_trunk:
            sentences = [
                f"One copy was pruned in {self._lengths[0]:,} steps on {self._task.num_data:,} "
                f"rows, and then trained for {self._lengths[1]:,} more for each further sample. "
                "With more steps each would be pruned on its own, and they would differ more."
            ]
        if getattr(self._task.batches.source, "is_weighted", False):
            sentences.append(
                "The loader's weights were not used, since they would bend the probabilities."
            )
        if spared := sum(self._specs[parameter].is_matrix for parameter in self._spared):
            sentences.append(
                f"{spared} of the matrices were taken for pretrained, and not disturbed: give "
                "pretrained to say otherwise."
            )
        elif self.forks:
            sentences.append(
                "Each chain starts from the trained weights, mixed half and half with a random "
                "initialisation. Name in pretrained any tensors that were trained on other data."
            )
        return " ".join([*sentences, self._measured]).rstrip()
