"""How `sample` spends its steps: on cycles of one run, on forks, or after a solved start."""

import itertools
import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import nn

from sparse_sgld._copying import copied
from sparse_sgld._spec.recipe import RECIPE, WARM_FROM
from sparse_sgld._spec.tensors import head_of, is_mostly_trained
from sparse_sgld.optim.optimizer import SparseSGLD
from sparse_sgld.optim.status import Status
from sparse_sgld.posterior.samples import tensors_of

from . import chains, warmth
from .batches import Batches
from .course import Course
from .pretrained.outputs import Reading
from .pretrained.solving import solve
from .pretrained.teacher import Teacher
from .pretrained.vocabulary import vocabularies
from .task import Task


class Wishes(NamedTuple):
    """The arguments of `sample` that may be left to it."""

    steps: int | None
    chains: int | None
    teacher: bool | None

    @property
    def keep_the_model(self) -> bool:
        return self.steps == 0 or bool(self.teacher)


def looks_trained(task: Task, options: dict[str, Any]) -> bool:
    """Judge by the predictions, or where those cannot be read, by the weights."""
    if task.is_fitted is not None:
        return task.is_fitted
    said = {"total_steps": 10, "pretrained": options.get("pretrained")}
    specs = Status(chains.sampler_for(task, 1, said)).specs
    specs = {p: spec for p, spec in specs.items() if p.requires_grad}
    head = head_of(specs).matrix
    return is_mostly_trained(specs) and (head is None or bool(specs[head].trained))


class Strategy:
    """Building it checks the options, and takes every decision that needs no training.

    A trained network is *forked* if the steps can teach it again what a fork forgets. Otherwise it
    is *kept*: its start is solved, and it teaches its sparse copy.
    """

    def __init__(self, task: Task, density: float, wishes: Wishes, options: dict[str, Any]) -> None:
        self._task, self._density, self._options = task, density, dict(options)
        self._wishes = wishes
        self.is_trained = wishes.keep_the_model or looks_trained(task, options)
        trial = self._trial()
        self.keeps = self.is_trained and self._must_keep(trial)
        self.whole = self._vocabulary(trial)
        for parameter in self.whole:
            parameter.requires_grad_(False)
        task.has_vocabulary, trial = bool(self.whole), self._trial() if self.whole else trial
        self._specs = {p: spec for p, spec in Status(trial).specs.items() if p.requires_grad}
        is_open = warmth.is_open(task, self._specs, options) and not self.keeps
        is_open &= self.is_trained or not any(spec.trained for spec in self._specs.values())
        self._is_small = Status(trial).workload.weights <= RECIPE.large_model
        self._is_warm = trial.param_groups[0]["temperature"] >= WARM_FROM
        self._has_teacher, is_unsure = self._teacher_helps()
        self._split = warmth.split(task) if is_open or is_unsure else None
        self.count = wishes.chains or (1 if self.keeps else RECIPE.chains)
        self._divide(trial)
        self._budget = Status(trial).budget()
        if wishes.steps == 0 and self._budget is None:
            raise ValueError("steps=0 solves for single weights: leave units out, or give it steps")

    def _trial(self) -> SparseSGLD:
        """Return a sampler that takes no step, but checks the options and reads the model."""
        return chains.sampler_for(self._task, self._density, self._options | {"total_steps": 10})

    def _must_keep(self, trial: SparseSGLD) -> bool:
        wishes, said, workload = (
            self._wishes,
            self._options.get("pretrained"),
            Status(trial).workload,
        )
        if wishes.keep_the_model or said is not None:
            return wishes.keep_the_model or bool(said)
        needed = RECIPE.fork_share * workload.cycle_steps(labels=self._task.labels_per_row)
        each = max(RECIPE.fork_share * workload.cycle_steps(), RECIPE.shortest_fork)
        each = each if wishes.steps is None else wishes.steps / (wishes.chains or RECIPE.chains)
        return workload.weights > RECIPE.large_model or each < RECIPE.too_short * needed

    def _vocabulary(self, trial: SparseSGLD) -> list[torch.Tensor]:
        """An embedding came trained if the whole model did, or else if its weights look so."""
        specs, said = Status(trial).specs, self._options.get("pretrained")
        is_meant = not isinstance(said, Iterable) and said is not False and self.is_trained
        may_have = is_meant or any(spec.trained for spec in specs.values())
        found = vocabularies(self._task) if may_have and "units" not in self._options else []
        return [p for p in found if is_meant or specs[p].trained]

    def _teacher_helps(self) -> tuple[bool, bool]:
        """Say whether it may, and whether a first run without it has to show that.

        It would narrow a warm chain, whose spread is meant to be the posterior's. And where there
        are more labels than weights to fit, it would only hold the student back.
        """
        task, (steps, _, wish) = self._task, self._wishes
        if wish is not None or steps == 0 or not self.keeps:
            return bool(wish and steps != 0), False
        weights = self._density * sum(parameter.numel() for parameter in self._specs)
        if self._is_warm or task.num_data * task.labels_per_row > weights:
            return False, False
        with torch.no_grad():
            loss = task.mean_loss(task.kept) / (task.labels_per_row if task.own_loss is None else 1)
        return True, not (Reading(task).has_classes and 0 <= loss < RECIPE.well_fitted)

    def _divide(self, trial: SparseSGLD) -> None:
        """Choose the steps of each chain, and of a first run that measures on held-out rows."""
        task, workload, steps = self._task, Status(trial).workload, self._wishes.steps
        share = RECIPE.fork_share if self.is_trained else 1
        needed = share * workload.cycle_steps()
        if self.is_trained:
            least = RECIPE.shortest_fork if self._split is None else RECIPE.shortest_measured_fork
        else:
            least = RECIPE.shortest_warm_cycle if self._is_warm else RECIPE.shortest_fresh_chain
        usual = round(max(needed, least))
        if self.keeps:
            epochs = RECIPE.solved_epochs * task.num_data / task.rows_per_batch
            is_cheap = self._is_small or self._is_warm
            least = RECIPE.chains * RECIPE.shortest_fork if is_cheap else RECIPE.shortest_solved
            most = workload.cycle_steps(labels=task.labels_per_row)
            steps, needed = round(max(min(epochs, most), least)) if steps is None else steps, 0
            self._probe = round(RECIPE.trial_share * steps)
        else:
            self._probe = min(
                round(needed / share), usual if steps is None else steps // (self.count + 1)
            )
        self._probe *= self._split is not None
        self.each = usual if steps is None else (steps - self._probe) // self.count
        self.steps = self._probe + self.count * self.each
        if self.each < RECIPE.too_short * needed:
            warnings.warn(
                f"steps={steps:,} leaves {self.each:,} for each chain, which is too few to learn "
                f"in. Left out, it would give each {usual:,}.",
                RuntimeWarning,
                stacklevel=4,
            )

    def run(self, course: Course) -> None:
        """Add each chain's samples to the course, as soon as it has finished."""
        if self.keeps:
            self._run_from_solved_start(course)
            return
        live = tensors_of(self._task.model, self._task.likelihood).values()
        given = {x: x.detach().to("cpu", copy=True) for x in live if self.is_trained}
        course.begin()
        if self._split is not None:
            self._measure_temperature(self._split, course)
        for _ in range(self.count if self.is_trained else 0):
            with torch.no_grad():
                for tensor, values in given.items():
                    tensor.copy_(values)
            chains.blend(self._specs, RECIPE.kept_in_fork)
            course.run(self._task.batches, self._sampler(self.each, pretrained=False), self.count)
        if not self.is_trained:
            sampler = self._sampler(self.count * self.each, self.count)
            course.run(self._task.batches, sampler, self.count)

    def _run_from_solved_start(self, course: Course) -> None:
        task, budget = self._task, self._budget
        given = copied(task.model.eval(), torch.clone).requires_grad_(False)
        is_thin = budget is not None and self._density < 1
        is_solved = is_thin and "init" not in self._options
        if not course.begin() and budget is not None and is_solved:
            spent = sum(cost * int(p.count_nonzero()) for p, cost in budget.costs.items())
            if spent > budget.total:
                solve(task, given, budget, course.reseed, course.bar)
        if self._split is not None:
            course.run(self._split.rest, self._gentle_sampler(self._probe, is_solved), None)
            if not course.decided:
                course.decided["has teacher"] = not _has_outgrown(task, given, self._split.held)
            self._has_teacher, is_solved = course.decided["has teacher"], is_thin
        course.teacher = Teacher(task, given) if self._has_teacher else None
        del given
        if not self.each:
            course.found = [
                [
                    replace(
                        course.sample_of(self._gentle_sampler(10, is_solved)),
                        temperatures=(0.0, math.nan),
                    )
                ]
            ]
        for number in range(self.count if self.each else 0):
            sampler = self._gentle_sampler(self.each, is_thin if number else is_solved)
            course.run(task.batches, sampler, self.count)

    def _gentle_sampler(self, steps: int, keeps_zeros: bool) -> SparseSGLD:
        """Only a small network that learns from its labels alone takes a fresh one's steps."""
        is_gentle = self._has_teacher or bool(self._options.get("pretrained"))
        is_gentle |= steps < RECIPE.shortest_fork or not self._is_small
        options: Any = {"init": "nonzero"} if keeps_zeros else {}
        sampler = self._sampler(steps, pretrained=is_gentle, **options)
        if is_gentle and "lr" not in self._options:
            group = sampler.param_groups[0]
            group["lr_scale"] = [RECIPE.solved_lr * scale for scale in group["lr_scale"]]
        return sampler

    def _measure_temperature(self, split: warmth.Split, course: Course) -> None:
        options: dict[str, Any] = {"temperature": RECIPE.cold_temperature}
        if self.is_trained:  # the network has seen the rows that are held out
            chains.blend(self._specs, 0)
            options["pretrained"] = False
        course.run(split.rest, self._sampler(self._probe, **options), None)
        if not course.decided:
            course.decided["options"], course.decided["why"] = warmth.choice(self._task, split)
        self._options |= course.decided["options"]
        course.reseed(-2 - course.step)
        if not self.is_trained:  # the first cycle starts from a trace of this one, as the others do
            chains.blend(self._specs, RECIPE.kept_in_fork)
            self._options["pretrained"] = False

    def _sampler(self, steps: int, cycles: int = 1, **options: Any) -> SparseSGLD:
        options |= {"total_steps": steps, "cycles": cycles}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "cycles=")  # `_divide` has said it in our own words
            return chains.sampler_for(self._task, self._density, self._options | options)

    def description(self, course: Course) -> str:
        """Say what was decided, and how to change it."""
        rows = f"{self._task.num_data:,} rows"
        how = "forks of a trained network" if self.is_trained else "cycles of a run from the start"
        sentences = [f"The chains are {how}, of {self.each:,} steps each, on {rows}."]
        if self.keeps:
            is_solved = self._budget is not None and "init" not in self._options
            start = "solved layer by layer" if is_solved else "kept as it was"
            then = f", and then took {self.steps:,} steps" * bool(self.steps)
            sentences = [f"The trained network was {start}{then}, on {rows}."]
            if self._has_teacher:
                sentences.append("The given model was its teacher.")
            elif self._split is not None:
                sentences.append("It had no teacher, since it did better on held-out rows.")
        elif self.is_trained:
            sentences.append(
                "Each chain starts from the trained weights, mixed half and half with a random "
                "initialisation. If they were trained on other data too, give pretrained=True."
            )
        if self._options.get("cost") == "macs":
            sentences.append(f"The budget was {self._density:.1%} of the multiply-adds.")
        if getattr(self._task.batches.source, "is_weighted", False):
            sentences.append(
                "The loader's weights were not used, since they would bend the probabilities."
            )
        return " ".join([*sentences, course.decided.get("why", "")]).rstrip()


@torch.no_grad()
def _has_outgrown(task: Task, given: nn.Module, held: Batches) -> bool:
    """The given model may have seen these rows, so that this errs on the side of a teacher."""
    batches = list(itertools.islice(held, len(task.kept)))
    ours, theirs = (replace(task, model=x.eval()).mean_loss(batches) for x in (task.model, given))
    return ours < theirs - RECIPE.outgrown * abs(theirs)
