"""Each tensor's step size: what its group asks for, what the plan makes of that, and the past."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from sparse_sgld._spec.groups import Group, Member, members_of, move_of, sampling_temperature
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld._spec.tensors import Specs, is_factorisation

from .plan import LrSource, Phase


@dataclass
class StepSize:
    """What the run remembers of a tensor's step size."""

    is_recommended: bool  # by `auto` or `finetune`, whose steps allow for the density
    given: float  # its group's `lr` when it joined
    highest: float = 0.0  # its group's highest `lr` in any step
    recent: float = 0.0  # the mean `lr` of the steps that its velocity remembers
    density: float = 1.0  # of the tensor, as last read


class Rates:
    def __init__(self) -> None:
        self.sizes: dict[Tensor, StepSize] = {}  # in the order of the groups

    def update(self, groups: list[Group], heirs: Mapping[Tensor, Tensor]) -> None:
        """Hold just the tensors of these groups. `heirs` says which has taken another's place."""
        sizes = {heirs.get(p, p): size for p, size in self.sizes.items()}
        self.sizes = {
            p: sizes.get(p) or StepSize("lr_scale" in group, float(group["lr"]))
            for group in groups
            for p in group["params"]
        }

    @property
    def are_recommended(self) -> bool:
        """Whether no step size is a script's own."""
        return all(size.is_recommended for size in self.sizes.values())

    def have_changed(self, groups: list[Group]) -> bool:
        """Say whether a group's `lr` is no longer the one that it joined with."""
        return any(float(g["lr"]) != self.sizes[p].given for g in groups for p in g["params"][:1])

    def slowness(self, groups: list[Group]) -> float:
        """Return how many times longer than `auto` the largest group needs to learn."""
        group = max(groups, key=lambda g: sum(p.numel() for p in g["params"] if p.requires_grad))
        size, move = self.sizes[group["params"][0]], move_of(group)
        brisk = RECIPE.brisk_sgd_lr * (1 - move.momentum)
        brisk = RECIPE.brisk_adam_lr if move.precondition else brisk
        # A script that starts from lr=0 has not yet said how large its steps will be.
        return max(math.sqrt(brisk / (max(size.given, size.highest) or brisk)), 1)

    def of_groups(self, groups: list[Group], source: LrSource, phase: Phase) -> list[float]:
        """Return each group's step size in the coming step. A script's `lr` of 0 always holds."""
        lrs = [float(group["lr"]) for group in groups]
        if source is LrSource.PLAN_AND_SCRIPT:
            pairs = zip(groups, lrs, strict=True)
            lrs = [self._largest(g, g["params"][0]) if lr and g["params"] else 0 for g, lr in pairs]
        return lrs if source is LrSource.SCRIPT else [phase.lr * lr for lr in lrs]

    def _largest(self, group: Group, parameter: Tensor) -> float:
        highest = max(self.sizes[parameter].highest, float(group["lr"]))
        return float(group.get("max_lr", highest))  # which `OneCycleLR` announces

    def enlarged(self, members: list[Member], groups: list[Group], specs: Specs) -> list[Member]:
        """Enlarge the steps of the thinned tensors whose `lr` is a script's own.

        That `lr` suits the dense network. A step changes a unit's input in proportion to its number
        of weights, so a thinned tensor takes steps of 1/density times that size. A matrix
        factorisation has no such units.
        """
        is_plain = all(size.is_recommended or size.density == 1 for size in self.sizes.values())
        if is_plain or is_factorisation(specs):
            return members
        owners = (group for group in groups for _ in group["params"])
        return list(map(self._enlarged, members, owners))

    def _enlarged(self, member: Member, group: Group) -> Member:
        size, most, move = self.sizes[member.parameter], RECIPE.most_enlargement, member.move
        if size.is_recommended or size.density == 1:
            return member
        if move.precondition and (lr := max(size.given, self._largest(group, member.parameter))):
            most = min(most, max(RECIPE.largest_adam_lr / lr, 1))
        factor = 1 / max(size.density, 1 / most)
        if move.decoupled_decay:  # which stays what the script asked for in each step
            move = move._replace(decoupled_decay=move.decoupled_decay / factor)
        return member._replace(lr=factor * member.lr, move=move)

    def note(self, groups: list[Group], lrs: list[float]) -> None:
        """Remember the step sizes of the step that has just been taken."""
        for group, lr in zip(groups, lrs, strict=True):
            memory, asked = move_of(group).momentum ** 2, float(group["lr"])
            for parameter in group["params"]:
                size = self.sizes[parameter]
                size.recent = memory * size.recent + (1 - memory) * lr
                size.highest = max(size.highest, asked)

    def recent_members(self, groups: list[Group], specs: Specs, num_data: int) -> list[Member]:
        """Return the tensors with the step sizes that their velocities remember."""
        lrs = [self.sizes[g["params"][0]].recent if g["params"] else 0.0 for g in groups]
        asked = (sampling_temperature(group) for group in groups for _ in group["params"])
        members = self.enlarged(members_of(groups, lrs, num_data), groups, specs)
        return [x._replace(temperature=own) for x, own in zip(members, asked, strict=True)]
