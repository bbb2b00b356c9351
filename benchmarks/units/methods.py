"""Ways to a narrow network in the same number of steps. Each returns a plain dense model."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
import torch_pruning
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from sparse_sgld import SparseSGLD, Units, shrink

from ..methods import Setup, minibatches

# Pruners start after a fifth of the steps, cut in ten rounds, and fine-tune for the last half.
FIRST_ROUND, LAST_ROUND, ROUNDS = 0.2, 0.5, 10
GRADIENTS = 10  # batches that the Taylor pruner sums before each round


@dataclass(frozen=True)
class Plan(Setup):
    method: str = ""
    density: float = 1.0
    across_layers: bool = False  # whether a pruner ranks all units together, or cuts layers alike


def macs(model: nn.Module, example: Tensor) -> int:
    was_training = model.training
    with FlopCounterMode(display=False) as counter:
        model.eval()(example)
    model.train(was_training)
    return counter.get_total_flops() // 2


def _gradients(model: nn.Module, plan: Plan, x: Tensor, y: Tensor) -> Iterator[int]:
    for step, rows in enumerate(minibatches(plan, len(x)), 1):
        model.zero_grad()
        F.cross_entropy(model(x[rows]), y[rows]).backward()
        yield step


def sampled(model: nn.Module, plan: Plan, x: Tensor, y: Tensor) -> nn.Module:
    units = Units(model, x[:1])
    sampler = SparseSGLD.auto(model, len(x), plan.density, units=units, total_steps=plan.steps)
    for _ in _gradients(model, plan, x, y):
        sampler.step()
    return shrink(model, x[:1])


def _cutter(
    model: nn.Module, importance: object, across_layers: bool, example: Tensor
) -> Callable[[float], None]:
    """Return a function that prunes on, a little at a time, until a share of the MACs is left."""
    full, head = macs(model, example), list(model.modules())[-1]
    pruner = torch_pruning.pruner.BasePruner(
        model,
        example,
        importance,
        global_pruning=across_layers,
        pruning_ratio=0.99,
        iterative_steps=99,
        ignored_layers=[head],
    )
    model.train()

    def cut(share: float) -> None:
        while macs(model, example) > share * full and pruner.current_step < 99:
            pruner.step()

    return cut


def _adam(model: nn.Module, plan: Plan, num_data: int) -> torch.optim.Adam:
    decay = plan.decay / num_data
    return torch.optim.Adam(model.parameters(), plan.lr, weight_decay=decay, fused=True)


def _step(optimizer: torch.optim.Adam, plan: Plan, step: int) -> None:
    optimizer.param_groups[0]["lr"] = (
        plan.lr * (1 + math.cos(math.pi * (step - 1) / plan.steps)) / 2
    )
    optimizer.step()


def dense(model: nn.Module, plan: Plan, x: Tensor, y: Tensor) -> nn.Module:
    optimizer = _adam(model, plan, len(x))
    for step in _gradients(model, plan, x, y):
        _step(optimizer, plan, step)
    return model


def pruned(kind: type, model: nn.Module, plan: Plan, x: Tensor, y: Tensor) -> nn.Module:
    cut, optimizer = _cutter(model, kind(), plan.across_layers, x[:1]), _adam(model, plan, len(x))
    steps = (plan.steps * torch.linspace(FIRST_ROUND, LAST_ROUND, ROUNDS)).int().tolist()
    sums: dict[Tensor, Tensor] = {}
    for step in _gradients(model, plan, x, y):
        _step(optimizer, plan, step)
        if any(0 <= each - step < GRADIENTS for each in steps):
            sums = {p: p.grad + sums.get(p, 0) for p in model.parameters()}
        if step in steps:
            for parameter in model.parameters():
                parameter.grad = sums.pop(parameter)
            cut(plan.density ** ((steps.index(step) + 1) / ROUNDS))
            optimizer = _adam(model, plan, len(x))
    return model


METHODS = {
    "Units": sampled,
    "Taylor pruner": partial(pruned, torch_pruning.importance.GroupTaylorImportance),
    "dense": dense,
}
