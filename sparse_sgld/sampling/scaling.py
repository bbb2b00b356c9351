"""Sampling in standard units, and giving the samples back in the user's."""

import math
from dataclasses import replace
from typing import Self

import torch

from sparse_sgld._calling import taps
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld.posterior.networks import dense
from sparse_sgld.posterior.samples import Sample, Stored, tensors_of

from .folding import NEAR_UNIT, Inputs, Outputs
from .input_units import standardised_inputs
from .target_units import standardised_targets
from .task import Task

MOST_RESERVED = 1 / 8  # of the budget
STEEPEST = 10  # the factor by which a layer may enlarge inputs of size 1


class Scaling:
    """Puts a task into standard units, until the end of its `with` block."""

    def __init__(self, task: Task, may_redraw: bool) -> None:
        self._task, self._inputs = task, list(standardised_inputs(task))
        outputs = standardised_targets(task)
        task.dense_bias = None if outputs is None else outputs.head.bias
        self._units: list[Inputs | Outputs] = [*([outputs] if outputs else []), *self._inputs]
        is_raw = bool(self._inputs) or (
            outputs is not None and bool(outputs.scale.max() > NEAR_UNIT)
        )
        self.has_redrawn = is_raw and may_redraw and self._redraw()

    def _redraw(self) -> bool:
        """Start a small model afresh, if training on raw units has left it too steep to sample."""
        model = self._task.model
        layers = [model.get_submodule(name) for name in taps.with_matrices(model)]
        matrices = [p for x in layers for p in x.parameters(recurse=False) if p.dim() > 1]
        gains = (float(p.detach().float().norm()) / math.sqrt(len(p)) for p in matrices)
        is_small = sum(p.numel() for p in model.parameters()) <= RECIPE.large_model
        is_free = all(p.requires_grad for p in matrices)
        if not (is_small and is_free and max(gains, default=0) > STEEPEST):
            return False
        for layer in layers:
            getattr(layer, "reset_parameters", bool)()
        self._task.is_fitted = False
        return True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._task.standardised, self._task.loss_scale = lambda y: y, 1
        for units in self._units:
            if units.handle is not None:
                units.handle.remove()

    def reserve(self, budget: int) -> int:
        """Return the weights to keep free for the biases that the inputs' centers will fill."""
        biases = [bias for x in self._inputs if x.center.any() for _, bias in x.pairs]
        sizes = (x.numel() for x in biases if x is not None and x is not self._task.dense_bias)
        return min(sum(sizes), math.ceil(MOST_RESERVED * budget))

    def folded(self, sample: Sample, budget: int | None) -> Sample:
        """Return a sample in the user's units. Beyond `budget`, its least first weights go."""
        live = tensors_of(self._task.model, self._task.trained_likelihood)
        names, standard = {tensor: name for name, tensor in live.items()}, {}
        for x in (x for units in self._units for x in units.tensors()):
            like = torch.empty(x.shape, dtype=torch.float64, device="cpu")
            standard[x] = dense(sample.tensors[names[x]], like)
        while True:
            values, tensors = dict(standard), dict(sample.tensors)
            for units in self._units:
                units.convert(values, to_standard=False)
            for x, own in values.items():
                flat = own.flatten().to(x.dtype)
                tensors[names[x]] = (
                    Stored.of_nonzeros(flat) if x.requires_grad else Stored(flat, None)
                )
            active = sum(len(tensors[name].values) for x, name in names.items() if x.requires_grad)
            first = standard[self._inputs[0].pairs[0][0]] if self._inputs else None
            if budget is None or active <= budget or first is None or first.count_nonzero() < 2:
                return replace(sample, tensors=tensors)
            first.view(-1)[first.abs().where(first != 0, math.inf).argmin()] = 0
