"""The strategy that keeps what a trained network knows: a solved start, and then a teacher."""

import itertools
import math
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from sparse_sgld._copying import copied
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld.optim.optimizer import SparseSGLD
from sparse_sgld.sampling import warmth
from sparse_sgld.sampling.batches import Batches
from sparse_sgld.sampling.chains import Strategy, Wishes
from sparse_sgld.sampling.course import Course
from sparse_sgld.sampling.sources import rows_in
from sparse_sgld.sampling.task import Task

from .outputs import Reading
from .solving import solve
from .teacher import Teacher


class Keeping(Strategy):
    """Further chains go on from the one before, and add little, so by default there is one."""

    def __init__(self, task: Task, density: float, wishes: Wishes, options: dict[str, Any]) -> None:
        super().__init__(task, density, options)
        self._budget, workload = self._status.budget(), self._status.workload
        if wishes.steps == 0 and self._budget is None:
            raise ValueError("steps=0 solves for single weights: leave units out, or give it steps")
        self._is_thin = self._budget is not None and density < 1
        self._is_solved = self._is_thin and "init" not in options
        self._is_small = workload.weights <= RECIPE.large_model
        self._has_teacher, is_unsure = self._teacher_helps(wishes)
        self._split = warmth.split(task) if is_unsure else None
        if (steps := wishes.steps) is None:
            epochs = RECIPE.solved_epochs * task.num_data / task.rows_per_batch
            least = RECIPE.shortest_warm_cycle if self._is_warm else RECIPE.shortest_solved
            least = RECIPE.shortest_small_solved if self._is_small else least
            steps = round(max(min(epochs, workload.cycle_steps(labels=task.labels_per_row)), least))
        self.count = wishes.chains or 1
        self.probe = 0 if self._split is None else round(RECIPE.trial_share * steps)
        self.each = (steps - self.probe) // self.count

    @torch.no_grad()
    def _teacher_helps(self, wishes: Wishes) -> tuple[bool, bool]:
        """Say whether it may, and whether a first run without it has to show that.

        It would narrow a warm chain, whose spread is meant to be the posterior's. And where there
        are more labels than weights to fit, it would only hold the student back.
        """
        task = self._task
        if wishes.teacher is not None or wishes.steps == 0:
            return bool(wishes.teacher and wishes.steps != 0), False
        weights = self._density * sum(parameter.numel() for parameter in self._specs)
        if self._is_warm or task.num_data * task.labels_per_row > weights:
            return False, False
        loss = task.mean_loss(task.kept) / (task.labels_per_row if task.own_loss is None else 1)
        return True, not (Reading(task).has_classes and 0 <= loss < RECIPE.well_fitted)

    def run(self, course: Course) -> None:
        task, budget, keeps_zeros = self._task, self._budget, self._is_solved
        given = copied(task.model.eval(), torch.clone).requires_grad_(False)
        if not course.begin() and budget is not None and self._is_solved:
            spent = sum(cost * int(p.count_nonzero()) for p, cost in budget.costs.items())
            if spent > budget.total:
                solve(task, given, budget, course.reseed, course.bar)
        if not self.each:
            alone = course.sample_of(self._gentle_sampler(10, keeps_zeros))
            course.found = [[replace(alone, temperatures=(0.0, math.nan))]]
            return
        if self._split is not None:
            course.run(self._split.rest, self._gentle_sampler(self.probe, keeps_zeros), None)
            if not course.decided:
                course.decided["has teacher"] = not _has_outgrown(task, given, self._split.held)
            self._has_teacher, keeps_zeros = course.decided["has teacher"], self._is_thin
        course.teacher = Teacher(task, given) if self._has_teacher else None
        del given
        for _ in range(self.count):
            course.run(task.batches, self._gentle_sampler(self.each, keeps_zeros), self.count)
            keeps_zeros = self._is_thin
        course.teacher = None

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

    def _sentences(self) -> list[str]:
        start = "solved layer by layer" if self._is_solved else "taken as it was"
        then = f", and then took {self.steps:,} steps" * bool(self.steps)
        sentences = [f"The trained network was {start}{then}, on {self._task.num_data:,} rows."]
        if self._has_teacher:
            sentences.append("The given model was its teacher.")
        elif self._split is not None:
            sentences.append("It had no teacher, since it did better on held-out rows.")
        return sentences


@torch.no_grad()
def _has_outgrown(task: Task, given: nn.Module, held: Batches) -> bool:
    """The given model may have seen these rows, so that this errs on the side of a teacher."""
    batches = list(itertools.islice(held, len(task.kept)))
    ours, theirs = (replace(task, model=x.eval()).mean_loss(batches) for x in (task.model, given))
    chance = 1 / math.sqrt(max(sum(map(rows_in, batches)) * task.labels_per_row, 1))
    return ours < theirs - max(RECIPE.outgrown, chance) * abs(theirs)
