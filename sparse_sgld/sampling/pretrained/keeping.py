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
from sparse_sgld.posterior.samples import tensors_of
from sparse_sgld.sampling import warmth
from sparse_sgld.sampling.chains import Strategy, Wishes
from sparse_sgld.sampling.course import Course
from sparse_sgld.sampling.folding import write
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
        if self._split is not None:
            self._try_labels_alone(course, given, self._split)
            keeps_zeros = self._is_thin
        if not self.each:
            alone = course.sample_of(self._gentle_sampler(10, keeps_zeros))
            course.found = [[replace(alone, temperatures=(0.0, math.nan))]]
            return
        course.teacher = Teacher(task, given) if self._has_teacher else None
        del given
        for _ in range(self.count):
            course.run(task.batches, self._gentle_sampler(self.each, keeps_zeros), self.count)
            keeps_zeros = self._is_thin
        course.teacher = None

    def _try_labels_alone(self, course: Course, given: nn.Module, split: warmth.Split) -> None:
        """Take some steps with no teacher, and judge them on the rows that were held out.

        The given model may have seen those rows, so this errs on the side of what it knows.
        """
        task, decided = self._task, course.decided
        course.reseed(-2)
        held = list(itertools.islice(split.held, len(task.kept)))
        live = {name: x for name, x in tensors_of(task.model).items() if x not in set(task.whole)}

        @torch.no_grad()
        def loss_of(model: nn.Module) -> float:
            return replace(task, model=model.eval()).mean_loss(held)

        if not decided:
            start = {name: x.detach().to("cpu", copy=True) for name, x in live.items()}
            decided.update(start=start, loss=loss_of(task.model))
        course.run(split.rest, self._gentle_sampler(self.probe, self._is_solved), None)
        if (start := decided.pop("start", None)) is not None:
            ours, theirs, before = loss_of(task.model), loss_of(given), decided["loss"]
            chance = 1 / math.sqrt(max(sum(map(rows_in, held)) * task.labels_per_row, 1))
            margin = max(RECIPE.outgrown, chance)
            decided["has teacher"] = not ours < theirs - margin * abs(theirs)
            # Whoever asks for several chains wants them to differ, which takes steps.
            may_stop = self._is_solved and self.count == 1
            decided["stops"] = may_stop and ours > before + margin * abs(before)
            if decided["stops"]:
                write({live[name]: values for name, values in start.items()})
        self._has_teacher = decided["has teacher"] and not decided["stops"]
        if decided["stops"]:
            self.probe = self.each = 0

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
        elif self._split is not None and not self.steps:
            sentences.append("Training made it worse on held-out rows, and was undone.")
        elif self._split is not None:
            sentences.append("It had no teacher, since it did better on held-out rows.")
        return sentences
