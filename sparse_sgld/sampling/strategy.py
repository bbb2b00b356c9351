"""Choosing how `sample` spends its steps, and the strategy whose chains each learn anew."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld._spec.tensors import Specs, head_of, is_mostly_trained
from sparse_sgld.optim.status import Status
from sparse_sgld.posterior.samples import tensors_of

from . import warmth
from .chains import Strategy, Wishes, sampler_for
from .course import Course
from .folding import write
from .pretrained.keeping import Keeping
from .pretrained.vocabulary import vocabularies
from .task import Task


def _status(task: Task, options: dict[str, Any]) -> Status:
    """Read the model, with a sampler that takes no step."""
    said = {"total_steps": 10, "pretrained": options.get("pretrained")}
    return Status(sampler_for(task, 1, said))


def looks_trained(task: Task, options: dict[str, Any]) -> bool:
    """Judge by the predictions, or where those cannot be read, by the weights."""
    if task.is_fitted is not None:
        return task.is_fitted
    specs = {p: spec for p, spec in _status(task, options).specs.items() if p.requires_grad}
    head = head_of(specs).matrix
    return is_mostly_trained(specs) and (head is None or bool(specs[head].trained))


def strategy_for(task: Task, density: float, wishes: Wishes, options: dict[str, Any]) -> Strategy:
    """Choose one, and freeze any pretrained vocabulary."""
    is_trained, status = (
        wishes.keep_the_model or looks_trained(task, options),
        _status(task, options),
    )
    keeps = is_trained and _must_keep(task, status, wishes, options.get("pretrained"))
    if "units" not in options:
        task.whole = _vocabulary(task, status.specs, is_trained, options.get("pretrained"))
    for parameter in task.whole:
        parameter.requires_grad_(False)
    if keeps:
        return Keeping(task, density, wishes, options)
    return Relearning(task, density, wishes, options, is_trained)


def _must_keep(task: Task, status: Status, wishes: Wishes, said: Any) -> bool:
    """Say whether forks of a trained network would forget what these steps cannot teach again."""
    if wishes.keep_the_model or said is not None:
        return wishes.keep_the_model or bool(said)
    workload, labels = status.workload, task.labels_per_row
    each = max(RECIPE.fork_share * workload.cycle_steps(), RECIPE.shortest_fork)
    each = each if wishes.steps is None else wishes.steps / (wishes.chains or RECIPE.chains)
    is_short = each < RECIPE.too_short * RECIPE.fork_share * workload.cycle_steps(labels=labels)
    most = min(RECIPE.large_model, RECIPE.weights_per_label * labels * task.num_data)
    return is_short or workload.weights > most


def _vocabulary(task: Task, specs: Specs, is_trained: bool, said: Any) -> list[Tensor]:
    """An embedding came trained if the whole model did, or else if it looks so or is said to."""
    are_all = is_trained and said is not False and not isinstance(said, Iterable)
    trained = {p for p, spec in specs.items() if are_all or spec.trained}
    return [p for p in vocabularies(task) if p in trained] if trained else []


class Relearning(Strategy):
    """Chains that differ: the cycles of a fresh network, or forks of a trained one."""

    def __init__(
        self, task: Task, density: float, wishes: Wishes, options: dict[str, Any], is_trained: bool
    ) -> None:
        super().__init__(task, density, options)
        self.is_trained, self.count, self._why = is_trained, wishes.chains or RECIPE.chains, ""
        has_body = not is_trained and any(spec.trained for spec in self._specs.values())
        is_open = warmth.is_open(task, self._specs, options) and not has_body
        self._split = warmth.split(task) if is_open else None
        self._divide(wishes.steps)

    def _divide(self, steps: int | None) -> None:
        cycle = self._status.workload.cycle_steps()
        if self.is_trained:
            needed = RECIPE.fork_share * cycle
            least = RECIPE.shortest_fork if self._split is None else RECIPE.shortest_measured_fork
        else:
            needed = cycle
            least = RECIPE.shortest_warm_cycle if self._is_warm else RECIPE.shortest_fresh_chain
        usual = round(max(needed, least))
        self.probe = min(round(cycle), usual if steps is None else steps // (self.count + 1))
        self.probe *= self._split is not None
        self.each = usual if steps is None else (steps - self.probe) // self.count
        if self.each < RECIPE.too_short * needed:
            warnings.warn(
                f"steps={steps:,} leaves {self.each:,} for each chain, which is too few to learn "
                f"in. Left out, it would give each {usual:,}.",
                RuntimeWarning,
                stacklevel=6,
            )

    def run(self, course: Course) -> None:
        task, count = self._task, self.count
        live = tensors_of(task.model, task.likelihood).values()
        given = {x: x.detach().to("cpu", copy=True) for x in live if self.is_trained}
        course.begin()
        if self._split is not None:
            self._measure_temperature(self._split, course)
        if not self.is_trained:
            course.run(task.batches, self._sampler(count * self.each, count), count)
            return
        for _ in range(count):
            write(given)
            _blend(self._specs, RECIPE.kept_in_fork)
            course.run(task.batches, self._sampler(self.each, pretrained=False), count)

    def _measure_temperature(self, split: warmth.Split, course: Course) -> None:
        options: dict[str, Any] = {"temperature": RECIPE.cold_temperature}
        if self.is_trained:  # the network has seen the rows that are held out
            _blend(self._specs, 0)
            options["pretrained"] = False
        course.run(split.rest, self._sampler(self.probe, **options), None)
        if not course.decided:
            course.decided["options"], course.decided["why"] = warmth.choice(self._task, split)
        self._options, self._why = self._options | course.decided["options"], course.decided["why"]
        course.reseed(-2 - course.step)
        if not self.is_trained:  # the first cycle starts from a trace of this one, as the others do
            _blend(self._specs, RECIPE.kept_in_fork)
            self._options["pretrained"] = False

    def _sentences(self) -> list[str]:
        how = "forks of a trained network" if self.is_trained else "cycles of a run from the start"
        rows = f"{self._task.num_data:,} rows"
        sentences = [f"The chains are {how}, of {self.each:,} steps each, on {rows}."]
        if self.is_trained:
            sentences.append(
                "Each chain starts from the trained weights, mixed half and half with a random "
                "initialisation. If they were trained on other data too, give pretrained=True."
            )
        return [*sentences, self._why] if self._why else sentences


@torch.no_grad()
def _blend(specs: Specs, kept: float) -> None:
    """Make each matrix the `kept` share of itself, and for the rest a fresh draw."""
    for parameter, spec in specs.items():
        if spec.is_matrix and parameter.requires_grad:
            # That of torch's own initialisation, unless the model has chosen a smaller one.
            size = min(1 / math.sqrt(3 * spec.inputs), spec.size)
            fresh = torch.randn(parameter.shape, device="cpu").to(parameter)
            if spec.padding is not None:
                fresh[spec.padding] = 0
            parameter.lerp_(size * fresh, 1 - kept)
