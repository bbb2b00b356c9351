"""The options that `auto` and `total_steps` choose for a tensor, by its role and the recipe."""

import math
import statistics
from collections.abc import Set
from typing import NamedTuple

from torch import Tensor

from .groups import (
    ADAM_EPSILON,
    LEARN,
    Group,
    centered_in,
    each_of,
    learned_precisions,
)
from .recipe import RECIPE, WARM_FROM
from .roles import Kind, Role, Roles
from .run import Run


class Recommended(NamedTuple):
    lr: float
    slab_precision: float
    spike_precision: float
    sparse: bool


def temperature(run: Run, groups: list[Group]) -> float:
    """Cold weights classify better, but fit a regression's data too well to tell its noise.

    A large model's gradients are so small that even a cold chain's noise would rival them.
    """
    if run.is_regression:
        return 1.0
    return 0.0 if centered_in(groups) else RECIPE.cold_temperature


def fill_in(run: Run, groups: list[Group], new: list[Group]) -> None:
    """Set the options that the `new` ones among the `groups` leave open.

    An open option is None, but for `lr`, which is open if "lr_scale" is None.
    """
    run.measure(groups)
    chosen = _for_run(run, groups)
    # The gradients of an adapter, or of a large model, are far smaller than the usual ε.
    has_adapter = any(p.requires_grad and role.starts_at_zero for p, role in run.roles.items())
    for group in new:
        own = [chosen[parameter] for parameter in group["params"]]
        if group.get("lr_scale", 1.0) is None:
            group["lr"] = max((each.lr for each in own), default=RECIPE.largest_lr)
            group["lr_scale"] = [each.lr / group["lr"] for each in own]
            if (has_adapter or centered_in(groups)) and group["precondition"]:
                group.setdefault("eps", ADAM_EPSILON)
        if group["slab_precision"] is None and "weight_decay" not in group:
            group["slab_precision"] = [each.slab_precision for each in own]
            if group["temperature"] >= WARM_FROM:
                group.update(slab_precision=LEARN, learned_precision=learned_precisions(group))
        for name in ("spike_precision", "sparse"):
            if group[name] is None:
                group[name] = [getattr(each, name) for each in own]
        for parameter in group["params"]:
            run.step_sizes[parameter].given = group["lr"]


def follow_loaded_weights(run: Run, groups: list[Group]) -> None:
    """Choose again what was chosen from the weights, if others have been loaded since."""
    # If the sampler has itself switched weights off, their zeros would pass for training.
    store = run.chain.store
    counts = store.counts().items()
    is_thinned = any(count < p.numel() for p, count in counts if not store.is_centered(p))
    if is_thinned or not run.is_measured:
        return
    before = _for_run(run, groups)
    run.measure(groups, anew=True)
    if (now := _for_run(run, groups)) == before:
        return
    for group in groups:
        if isinstance(group.get("lr_scale"), list):
            pairs = zip(group["params"], each_of(group, "lr_scale"), strict=True)
            group["lr_scale"] = [scale * now[p].lr / before[p].lr for p, scale in pairs]
        for name in ("slab_precision", "spike_precision"):
            if isinstance(group[name], list):
                group[name] = [getattr(now[parameter], name) for parameter in group["params"]]


def _for_run(run: Run, groups: list[Group]) -> dict[Tensor, Recommended]:
    chain, has_units = run.chain, run.chain.switches is not None
    # With units a layer loses outputs as well as inputs.
    density = (chain.settings.density or RECIPE.density) ** (0.5 if has_units else 1)
    given = centered_in(groups), chain.settings.num_data, density
    # Frozen tensors that do not count get what they would need if they thawed.
    counted = {p: role for p, role in run.roles.items() if chain.is_counted(p)}
    chosen = resolve(run.roles, run.roles, *given) | resolve(counted, run.roles, *given)
    return {p: own._replace(sparse=own.sparse and not has_units) for p, own in chosen.items()}


def resolve(
    roles: Roles, every: Roles, centered: Set[Tensor], num_data: int, density: float
) -> dict[Tensor, Recommended]:
    """Return the options of the tensors in `roles`. A vector's matrix may be only in `every`."""
    sparse = _sparse(roles, density)
    matrices = {p: role for p, role in roles.items() if role.is_matrix}
    usual_length = statistics.median([p.numel() for p in matrices] or [1])
    is_normalised = not centered and any(role.is_scale for role in roles.values())
    steps = _FineTuningSteps(matrices, centered, density) if centered else _Steps(matrices, density)
    options = {}
    for parameter, role in roles.items():
        layer = parameter if role.is_matrix else role.layer
        lr, bulk = steps.usual, 1.0
        if layer is not None and layer in every:
            lr = steps.of(layer, every[layer])
            bulk = (layer.numel() / usual_length) ** RECIPE.size_power
        if centered:
            is_trained, size = parameter in centered, lr
        else:  # the size is where training will take the weights
            is_trained = bool(role.trained)
            size = bulk * max(role.size, lr if is_trained else RECIPE.fresh_growth * lr)
        options[parameter] = Recommended(
            lr,
            _slab_precision(num_data, is_normalised, is_trained),
            spike_precision(size),
            parameter in sparse and (not centered or parameter in centered),
        )
    return options


class _Steps:
    """A step changes the output more in a deep or wide network, and must not undo pretraining."""

    def __init__(self, matrices: Roles, density: float) -> None:
        self.usual, self._density = RECIPE.largest_lr / math.sqrt(max(len(matrices), 1)), density

    def of(self, matrix: Tensor, role: Role) -> float:
        if not role.trained:
            return self.usual / math.sqrt(max(self._density * role.inputs / RECIPE.few_inputs, 1))
        is_convolution = role.kind is Kind.CONVOLUTION
        share = RECIPE.trained_convolution_lr if is_convolution else RECIPE.trained_lr
        return min(self.usual, share * role.size) or self.usual  # it may have been all zeros


class _FineTuningSteps:
    """One size for all changes: a layer whose weights are small may have as much to learn."""

    def __init__(self, matrices: Roles, centered: Set[Tensor], density: float) -> None:
        changed = [role for p, role in matrices.items() if p in centered]
        size = statistics.median([role.size for role in changed if role.std] or [0.1])
        inputs = density * statistics.median([role.inputs for role in changed] or [1])
        self.usual = RECIPE.change_lr * size / math.sqrt(max(inputs, 1))
        self._centered, self._new_layers = centered, max(len(matrices) - len(changed), 1)

    def of(self, matrix: Tensor, role: Role) -> float:
        if matrix in self._centered:
            is_convolution = role.kind is Kind.CONVOLUTION
            return self.usual * (RECIPE.change_in_convolutions if is_convolution else 1)
        width = max(role.inputs / RECIPE.few_inputs, 1)
        return min(RECIPE.new_lr / math.sqrt(self._new_layers * width), RECIPE.largest_lr)


def spike_precision(size: float) -> float:
    """Return the precision under which weights of this size compete like any other tensor's."""
    return (RECIPE.spike_narrowness / size) ** 2


def _slab_precision(num_data: int, is_normalised: bool, is_trained: bool) -> float:
    """Before a normalisation the prior cannot shrink what is computed, but only enlarges steps."""
    divisor = RECIPE.normalised_slab_divisor if is_normalised else RECIPE.slab_divisor
    return num_data**RECIPE.slab_power / divisor * (RECIPE.trained_slab_share if is_trained else 1)


def _sparse(roles: Roles, density: float) -> set[Tensor]:
    """Leave scalars and normalisation scales dense, and the smallest tensors while they fit.

    An embedding with one weight in each row has more room, since each of its weights is a row.
    """
    budget = density * sum(parameter.numel() for parameter in roles)
    room, for_columns = RECIPE.dense_share * budget, RECIPE.column_share * budget
    by_size = sorted(roles, key=lambda parameter: parameter.numel())
    sparse = set(by_size[-1:])
    for parameter in by_size[:-1]:
        role, size = roles[parameter], parameter.numel()
        if role.kind is Kind.EMBEDDING and role.inputs == 1 and size <= for_columns:
            for_columns -= size
            continue
        room -= size
        if not (room >= 0 or size <= 1 or role.is_scale):
            sparse.add(parameter)
    return sparse
