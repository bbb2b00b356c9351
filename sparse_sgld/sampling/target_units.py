"""Measuring the units of a regression's targets, and letting its head give standard ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sparse_sgld._calling import taps
from sparse_sgld._modules import precision_of
from sparse_sgld.likelihoods import Gaussian, StudentT

from .folding import NEAR_UNIT, Outputs, to_standard_units, values_of, write
from .targets import Columns
from .task import Task

MOST_NOISES = 256  # more targets than these share a noise, if like pixels some hardly vary
COARSEST = 0.25  # the widest gap that the dtype may leave between outputs, over the targets' spread


class Units(NamedTuple):
    center: Tensor
    scale: Tensor
    is_shared: bool  # whether all targets have one scale, and so one noise

    @property
    def offset(self) -> float:
        return float((self.center.abs() / self.scale).max())

    @property
    def are_near_one(self) -> bool:
        return max(self.offset, float(self.scale.max()), float(1 / self.scale.min())) <= NEAR_UNIT


def standardised_targets(task: Task) -> Outputs | None:
    """Return the units that a regression's head has taken over, if any."""
    targets, noise = task.targets, task.reader
    if targets is None or targets.width is None:
        return None
    if task.own_loss is not None:
        is_real = not targets.are_flags and targets.low < targets.high
        return _under_own_loss(task, targets.columns) if is_real else None
    if not isinstance(noise, Gaussian):
        return None
    _, spreads, _, reach = targets.columns.summary()
    if not spreads.any():
        raise ValueError("all targets are the same, so there is nothing to learn: check the data")
    _refuse_too_few_bits(precision_of(task.model), reach.abs().amax(0), spreads)
    head = None if noise.heteroscedastic else _head_of(task.model, task.trial)
    can_differ = type(noise) in (Gaussian, StudentT) or noise.log_std.dim() > 0
    head, units = _measured(head, targets.columns, can_differ)
    if not (units.is_shared or noise.log_std.dim()):
        each = noise.log_std.detach().repeat(len(units.scale))
        noise.log_std = nn.Parameter(each, noise.log_std.requires_grad)
    if head is not None and (head.bias is not None or units.offset <= NEAR_UNIT):
        center = units.center * (head.bias is not None)
        return _taken(task, Outputs(head, noise.log_std, center, units.scale))
    if not (units.are_near_one or task.is_fitted):
        raise ValueError(
            f"the targets have mean {float(units.center.mean()):.3g} and standard deviation "
            f"{float(spreads.mean()):.3g}, and the model does not end in an nn.Linear with a bias "
            "that could take that scale. Standardise them."
        )
    if noise.log_std.requires_grad:
        write({noise.log_std: (units.scale if noise.log_std.dim() else units.scale[0]).log()})
    return None


def _measured(
    head: nn.Linear | None, columns: Columns, can_differ: bool
) -> tuple[nn.Linear | None, Units]:
    """Return the head, unless its outputs are not these columns, and their units."""
    center, spreads, shares, _ = columns.summary()
    if head is not None and head.out_features != len(center):  # as one output at each time
        head = head if head.out_features == 1 else None
        variance = (spreads**2 + (center - center.mean()) ** 2).mean()
        center, spreads = center.mean().view(1), variance.sqrt().view(1)
    pooled = spreads.square().mean().sqrt()
    are_pixels = len(center) > MOST_NOISES and (shares.min() < 0.5 or spreads.min() < pooled / 10)
    if are_pixels or len(center) == 1 or not can_differ:
        return head, Units(center, pooled.expand_as(spreads), True)
    return head, Units(center, spreads.where(spreads > 0, spreads[spreads > 0].min()), False)


def _taken(task: Task, units: Outputs) -> Outputs:
    """Put into standard units what is in the user's: a trained head, and a fixed noise."""
    head, noise, before = units.head, units.noise, values_of(units.tensors())
    outputs = task.trial().cpu().double().reshape(-1, len(units.center))
    task.standardised = units.standardised
    to_standard_units(units)
    if not task.is_fitted:  # its weights may be for any units, so they are brought to size 1
        factor = 1 / outputs.std(0, correction=0).clamp(min=1)
        before[head.weight] *= factor[:, None]
        if head.bias is not None:
            means = outputs.mean(0) * factor
            before[head.bias] = before[head.bias] * factor - means * (means.abs() > 1)
        write({x: before[x] for x in head.parameters()})
    if noise is not None and noise.requires_grad:
        write({noise: before[noise]})
    return units


def _under_own_loss(task: Task, columns: Columns) -> Outputs | None:
    """An own loss sees the user's units. It may transform the targets, so it has to gain."""
    head, found = _measured(_head_of(task.model, task.trial), columns, True)
    if head is None or head.bias is None or found.are_near_one:
        return None
    units, before = Outputs(head, None, found.center, found.scale), task.mean_loss(task.kept[:4])
    units.handle = head.register_forward_hook(units)
    if not (loss := task.mean_loss(task.kept[:4])) < before:
        units.handle.remove()
        return None
    task.loss_scale = 1 / (2 * loss) if loss > 0 else 1
    return units


def _refuse_too_few_bits(dtype: torch.dtype, largest: Tensor, spreads: Tensor) -> None:
    """The samples give their outputs in the targets' units, and in the model's precision."""
    limits = torch.finfo(dtype)
    is_coarse = (limits.eps * largest > COARSEST * spreads) & (spreads > 0)
    if largest.max() > limits.max / 2 or is_coarse.any():
        raise ValueError(
            f"the targets reach {float(largest.max()):.3g} and have a standard deviation of "
            f"{float(spreads.min()):.3g}, which a model in {dtype} cannot express. Standardise "
            "them, or give the model more bits."
        )


def _head_of(model: nn.Module, run: Callable[[], Tensor]) -> nn.Linear | None:
    """Return the plain linear layer whose output, whatever it is, becomes the model's."""
    calls: list[tuple[nn.Module, Tensor]] = []

    def overwrite(layer: nn.Module, _: Any, output: Tensor) -> Tensor:
        calls.append((layer, 20 * torch.randn(output.shape, device="cpu").to(output)))
        return calls[-1][1].clone()

    names = [
        x
        for x, layer in model.named_modules()
        if type(layer) is nn.Linear and "weight" in layer._parameters
    ]
    with taps.hooked(model, names, lambda _: overwrite):
        output = run()
    if not calls or not torch.equal(calls[-1][1].flatten(), output.flatten()):
        return None
    head: Any = calls[-1][0]
    uses = sum(p is head.weight for _, p in model.named_parameters(remove_duplicate=False))
    is_alone = uses == sum(layer is head for layer, _ in calls) == 1
    return head if is_alone and all(p.requires_grad for p in head.parameters()) else None
