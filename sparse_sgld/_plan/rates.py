"""Each tensor's step size: what its group asks for, what the plan makes of that, and the past."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from sparse_sgld._spec.groups import Group, Pace, each_of, momentum_of
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld._spec.tensors import Specs, is_factorisation

from .plan import LrSource, Phase


@dataclass
class StepSize:
    """What the run remembers of a group's step size."""

    is_recommended: bool  # by `auto` or `finetune`, whose steps allow for the density
    given: float  # its `lr` when it joined
    highest: float = 0.0  # its highest `lr` in any step
    recent: float = 0.0  # the mean `lr` of the steps that its velocity remembers


class Rates:
    def __init__(self) -> None:
        self.sizes: list[StepSize] = []  # of each group
        self.places: dict[Tensor, int] = {}  # each tensor's group, in the order of the groups
        self.densities = np.ones(0)  # of those tensors, as last read
        self._owners = np.zeros(0, np.int64)

    def update(self, groups: list[Group], heirs: Mapping[Tensor, Tensor]) -> None:
        """Hold just the tensors of these groups. `heirs` says which has taken another's place."""
        sizes = {heirs.get(p, p): self.sizes[place] for p, place in self.places.items()}
        densities = dict(zip(sizes, self.densities.tolist(), strict=True))
        known = (next(filter(None, map(sizes.get, group["params"])), None) for group in groups)
        self.sizes = [
            replace(size) if size else StepSize("lr_scale" in group, float(group["lr"]))
            for group, size in zip(groups, known, strict=True)
        ]
        self.places = {p: place for place, group in enumerate(groups) for p in group["params"]}
        self.densities = np.array([densities.get(parameter, 1.0) for parameter in self.places])
        self._owners = np.array([*self.places.values()], np.int64)

    def _pairs(self, groups: list[Group]) -> list[tuple[Group, StepSize]]:
        return [pair for pair in zip(groups, self.sizes, strict=True) if pair[0]["params"]]

    def are_recommended(self, groups: list[Group]) -> bool:
        """Say whether no step size is a script's own."""
        return all(size.is_recommended for _, size in self._pairs(groups))

    def have_changed(self, groups: list[Group]) -> bool:
        """Say whether a group's `lr` is no longer the one that it joined with."""
        return any(float(group["lr"]) != size.given for group, size in self._pairs(groups))

    def slowness(self, groups: list[Group]) -> float:
        """Return how many times longer than `auto` the largest group needs to learn."""
        group, size = max(
            self._pairs(groups),
            key=lambda pair: sum(p.numel() for p in pair[0]["params"] if p.requires_grad),
        )
        brisk = RECIPE.brisk_sgd_lr * (1 - momentum_of(group))
        brisk = RECIPE.brisk_adam_lr if group["precondition"] else brisk
        # A script that starts from lr=0 has not yet said how large its steps will be.
        return max(math.sqrt(brisk / (max(size.given, size.highest) or brisk)), 1)

    def of_groups(self, groups: list[Group], source: LrSource, phase: Phase) -> list[float]:
        """Return each group's step size in the coming step. A script's `lr` of 0 always holds."""
        lrs = [float(group["lr"]) for group in groups]
        if source is LrSource.PLAN_AND_SCRIPT:
            rows = zip(groups, self.sizes, lrs, strict=True)
            lrs = [_largest(group, size) if lr else 0 for group, size, lr in rows]
        return lrs if source is LrSource.SCRIPT else [phase.lr * lr for lr in lrs]

    def pace(self, groups: list[Group], lrs: list[float], specs: Specs) -> Pace:
        """Give each tensor its group's values, and enlarge a thinned one's steps under a script.

        The script's `lr` suits the dense network. A step changes a unit's input in proportion to
        its number of weights, so a thinned tensor takes steps of 1/density times that size. A
        matrix factorisation has no such units.
        """
        rows = lrs, [*map(momentum_of, groups)], [*map(_least_density, groups, self.sizes)]
        lr, momentum, least = np.array(rows, np.float64).take(self._owners, 1)
        if any("lr_scale" in group for group in groups):
            scales: list[float] = []
            for group in groups:
                scales += each_of(group, "lr_scale", 1.0)
            lr *= scales
        is_plain = min(rows[2]) == 1 or is_factorisation(specs)
        return Pace(lr if is_plain else lr / np.maximum(self.densities, least), lr, momentum)

    def note(self, groups: list[Group], lrs: list[float]) -> None:
        """Remember the step sizes of the step that has just been taken."""
        for group, size, lr in zip(groups, self.sizes, lrs, strict=True):
            memory = momentum_of(group) ** 2
            size.recent = memory * size.recent + (1 - memory) * lr
            size.highest = max(size.highest, float(group["lr"]))


def _largest(group: Group, size: StepSize) -> float:
    highest = max(size.highest, float(group["lr"]))
    return float(group.get("max_lr", highest))  # which `OneCycleLR` announces


def _least_density(group: Group, size: StepSize) -> float:
    """Return the density below which a group's steps are enlarged no further."""
    if size.is_recommended:
        return 1
    lr = max(size.given, _largest(group, size)) if group["precondition"] else 0
    return min(max(1 / RECIPE.most_enlargement, lr / RECIPE.largest_adam_lr), 1)
