"""Measuring the units of a model's inputs, and letting its first layers read standard ones."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from sparse_sgld._calling import taps
from sparse_sgld._spec.initial_weights import looks_trained
from sparse_sgld._spec.recipe import RECIPE

from .folding import NEAR_UNIT, Inputs, to_standard_units, values_of, write
from .sources import tensors_in
from .targets import Columns
from .task import Task

FAR_FROM_UNIT = 30  # a factor beyond which a fresh model cannot learn
FEWEST_PIXELS = 256  # of an image, whose columns then share their units


def standardised_inputs(task: Task) -> Iterator[Inputs]:
    """Hook each first layer whose inputs are far from size 1, and yield its units."""
    batch = task.kept[0]
    given = (
        tensors_in(batch) if task.targets is None else task.call(batch)._replace(y=None).tensors()
    )
    if any(x.is_floating_point() for x in given) or task.types[1] not in (None, torch.int64):
        images = {x[0].numel() for x in given if x.dim() > 2 and x[0].numel() >= FEWEST_PIXELS}
        for layer, columns in _first_layers(task, images).items():
            if all(p.requires_grad for p in layer.parameters()):
                yield from _standardised(task, layer, columns)


def _standardised(task: Task, layer: nn.Module, columns: Columns) -> Iterator[Inputs]:
    (center, scale), pairs = _units_of(columns), _pairs_of(layer)
    offset = float((center.abs() / scale).max())
    if (distance := max(offset, float(scale.max()), float(1 / scale.min()))) < NEAR_UNIT:
        return
    is_padded = getattr(layer, "padding", 0) not in (0, "valid", (0,), (0, 0), (0, 0, 0))
    can_center = all(bias is not None for _, bias in pairs) and not is_padded
    is_trained = bool(task.is_fitted) or any(looks_trained(weight) for weight, _ in pairs)
    has_norm = any(isinstance(x, _NormBase) for x in task.model.modules())  # which centers later
    if pairs and (can_center or has_norm or offset < FAR_FROM_UNIT):
        units = Inputs(layer, pairs, center * (center.abs() > scale) * can_center, scale)
        if _is_taken(task, units, is_trained):
            yield units
            return
    if distance > FAR_FROM_UNIT and not is_trained:
        raise ValueError(
            f"the inputs have means up to {float(center.abs().max()):.3g} and sizes from "
            f"{float(scale.min()):.3g} to {float(scale.max()):.3g}, and the first layer, a "
            f"{type(layer).__name__}, cannot take those units. Standardise the inputs."
        )


def _is_taken(task: Task, units: Inputs, is_trained: bool) -> bool:
    """Try the fold, which fails if the weights are used elsewhere too, or have too few bits."""
    expected, before = task.trial().cpu().double(), values_of(units.tensors())
    units.handle = units.layer.register_forward_pre_hook(units)
    as_fresh = task.mean_loss(task.kept[:4]) if task.own_loss else 0
    to_standard_units(units)
    agrees = (task.trial().cpu() - expected).abs().max() <= 0.02 * expected.abs().max()
    if task.own_loss is not None:  # then the loss tells whether the model knows these units
        is_trained |= task.mean_loss(task.kept[:4]) < as_fresh - (1 - RECIPE.fitted) * abs(as_fresh)
    if not (agrees and is_trained):  # fresh weights were drawn for inputs of size 1
        write(before)
    if not agrees:
        units.handle.remove()
    return bool(agrees)


def _first_layers(task: Task, images: set[int]) -> dict[nn.Module, Columns]:
    """Return the layers that read the inputs with no normalisation between, and what they read."""
    found: dict[nn.Module, Columns] = {}
    waiting, is_open = set[nn.Module](), True
    norms = [x for x, layer in task.model.named_modules() if isinstance(layer, _NormBase)]

    def look(layer: nn.Module, args: tuple[Any, ...], _: Any) -> None:
        nonlocal is_open
        x, is_norm = args[0] if args else None, isinstance(layer, _NormBase)
        if not is_norm and isinstance(x, Tensor) and x.is_floating_point():
            is_first = is_open and batch is task.kept[0] and (not found or not x.requires_grad)
            if is_first or layer in waiting:
                rows = x.movedim(1, -1) if hasattr(layer, "kernel_size") else x
                width = 1 if x.dim() == 2 and x.shape[1] in images else rows.shape[-1]
                found.setdefault(layer, Columns()).add(rows.reshape(-1, width)[: 2**16])
        is_open &= not is_norm and all(p.requires_grad for p in layer.parameters())
        if layer in waiting:
            waiting.remove(layer)
            if not waiting:
                raise taps.Enough

    with taps.hooked(task.model, taps.with_matrices(task.model) + norms, lambda _: look):
        for batch in task.kept:
            waiting.update(found)
            with suppress(taps.Enough):
                task.loss(batch)
            if not found:
                break
    return found


def _units_of(columns: Columns) -> tuple[Tensor, Tensor]:
    """Return each column's center and scale. A column that is mostly 0 goes by its other values."""
    center, spread, share, reach = columns.summary()
    scale = spread / share.clamp(min=1e-9).sqrt()
    # A small scale must not make a rare value huge.
    scale = scale.maximum(((reach - center).abs().amax(0) / 6).clamp(max=1))
    return center, scale.where(spread > 1e-7 * center.abs(), center.abs().clamp(min=1))


def _pairs_of(layer: nn.Module) -> list[tuple[Tensor, Tensor | None]]:
    own: Any = layer._parameters
    if isinstance(layer, nn.RNNBase):
        ends = [end for end in ("_ih_l0", "_ih_l0_reverse") if f"weight{end}" in own]
        return [(own[f"weight{end}"], own.get(f"bias{end}")) for end in ends]
    is_plain = isinstance(layer, nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d)
    is_plain &= "weight" in own and getattr(layer, "groups", 1) == 1
    return [(own["weight"], own["bias"])] if is_plain else []
