"""The given model as the teacher of its sparse copy: in its outputs, and in each of its blocks.

The blocks' squared errors are SquareHead's (Kurtic et al. 2023).
"""

from contextlib import ExitStack
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sparse_sgld._calling.inputs import arity, cloned, from_batch
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld.sampling.task import Loss, Task

from .blocks import blocks_in
from .outputs import Reading, prediction_in, pull_towards, recorded, relative_error


class Teacher:
    def __init__(self, task: Task, given: nn.Module) -> None:
        self._task, self._given, self._reading = task, given, Reading(task)
        self._blocks = [
            name
            for name in blocks_in(task.model)
            if any(p.dim() > 1 for p in task.model.get_submodule(name).parameters())
        ]
        # A loss may call the model's parts, and not the model.
        with recorded(task.model.eval(), [""]) as found, torch.no_grad():
            task.loss(task.kept[0])
        self._roots = [""] if found else [name for name, _ in task.model.named_children()]
        self._weight = task.labels_per_row if task.own_loss is None else 1
        self._swaps = bool(task.whole) and task.labels_per_row == 1

    def losses(self, batch: Any) -> tuple[Tensor, Tensor]:
        """Return the task's loss, and a number whose gradient has the teacher's terms too."""
        model, names, calls = self._task.model, {*self._blocks, *self._roots}, []

        def noting(name: str) -> Any:
            def hook(_: nn.Module, args: Any, kwargs: Any) -> Any:
                if self._swaps and "input_ids" in kwargs:
                    kwargs = kwargs | {"input_ids": _with_swapped_tokens(kwargs)}
                calls.append((name, cloned((args, kwargs), detached=True)))
                return args, kwargs

            return hook

        with ExitStack() as hooks, recorded(model, names) as ours:
            for name in self._roots:
                register = model.get_submodule(name).register_forward_pre_hook
                hooks.enter_context(register(noting(name), with_kwargs=True, prepend=True))
            loss = self._task.loss(batch)
        with recorded(self._given, names) as theirs, torch.no_grad():
            for name, (args, kwargs) in calls:
                self._given.get_submodule(name)(*args, **kwargs)
        terms = dict[bool, list[Tensor]]({True: [], False: []})
        for name, outputs in ours.items():
            for own, wanted in zip(outputs, theirs[name], strict=False):
                if own.shape == wanted.shape:
                    terms[name == ""].append(self._distance(batch, own, wanted, name == ""))
        last, inner = (sum(x) / max(len(x), 1) for x in (terms[True], terms[False]))
        return loss, loss + self._weight * (last + RECIPE.block_weight * inner)

    def _distance(self, batch: Any, own: Tensor, wanted: Tensor, is_last: bool) -> Tensor:
        is_real = self._reading.real_tokens(batch, own)
        ours, theirs = (self._reading.logits(x) if is_last else None for x in (own, wanted))
        if ours is None or theirs is None:
            return relative_error(own, wanted, is_real)
        warmth = RECIPE.teacher_temperature
        if is_real is None:
            is_real = torch.ones_like(ours[..., 0])
        return pull_towards(
            ours, (theirs / warmth).softmax(-1), warmth * is_real[..., None] / is_real.sum()
        )


def imitation(given: nn.Module) -> Loss:
    """Return the loss for inputs that have no labels: how far the outputs are from the given."""

    def loss(model: nn.Module, batch: Any) -> Tensor:
        call = from_batch(batch, *arity(model))
        args, kwargs = cloned((call.args, call.kwargs))
        own = prediction_in(model(*call.args, **call.kwargs))
        with torch.no_grad():
            wanted = prediction_in(given(*args, **kwargs))
        if own is None or wanted is None:
            raise ValueError("the model returns no real tensor to imitate: pass your own loss")
        return relative_error(own, wanted, Reading.real_tokens(batch, own))

    return loss


def _with_swapped_tokens(inputs: dict[str, Any]) -> Tensor:
    """Put other tokens of the batch in the place of some, so that the teacher is asked more."""
    tokens = inputs["input_ids"]
    is_real = inputs.get("attention_mask")
    is_real = (
        torch.ones_like(tokens) if is_real is None or is_real.shape != tokens.shape else is_real
    )
    is_inner = F.pad((is_real[..., 2:] * is_real[..., :-2]) != 0, (1, 1))
    if is_inner.shape != tokens.shape:
        return tokens
    others = torch.multinomial(is_inner.flatten() + 1e-9, tokens.numel(), replacement=True)
    is_swapped = is_inner & (torch.rand_like(tokens, dtype=torch.float32) < RECIPE.swapped_tokens)
    return tokens.flatten()[others].view_as(tokens).where(is_swapped, tokens)
