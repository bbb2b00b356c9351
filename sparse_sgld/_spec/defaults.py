"""The options that `auto` and `total_steps` choose for a tensor, by its spec and the recipe."""

import math
import statistics
from collections.abc import Callable, Set
from typing import NamedTuple

from torch import Tensor

from sparse_sgld import _shards

from .groups import ADAM_EPSILON, LEARN, Group, centered_in, each_of, learned_precisions
from .recipe import RECIPE, WARM_FROM
from .settings import Settings
from .tensors import Kind, Specs, TensorSpec


class Recommended(NamedTuple):
    lr: float
    slab_precision: float
    spike_precision: float
    sparse: bool


Choices = dict[Tensor, Recommended]
Cost = Callable[[Tensor], int]  # of each of a tensor's weights


def temperature(is_regression: bool, groups: list[Group]) -> float:
    """Cold weights classify better, but fit a regression's data too well to tell its noise.

    A large model's gradients are so small that even a cold chain's noise would rival them.
    """
    if is_regression:
        return 1.0
    return 0.0 if centered_in(groups) else RECIPE.cold_temperature


def fill_in(chosen: Choices, specs: Specs, groups: list[Group], new: list[Group]) -> None:
    """Set the options that the `new` ones among the `groups` leave open.

    An open option is None, but for `lr`, which is open if "lr_scale" is None.
    """
    # The gradients of an adapter, or of a large model, are far smaller than the usual ε.
    has_adapter = any(p.requires_grad and spec.starts_at_zero for p, spec in specs.items())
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


def choose_again(before: Choices, now: Choices, groups: list[Group]) -> None:
    """Replace the options that were chosen from the weights, since others have been loaded."""
    for group in groups:
        if isinstance(group.get("lr_scale"), list):
            pairs = zip(group["params"], each_of(group, "lr_scale"), strict=True)
            group["lr_scale"] = [scale * now[p].lr / before[p].lr for p, scale in pairs]
        for name in ("slab_precision", "spike_precision"):
            if isinstance(group[name], list):
                group[name] = [getattr(now[parameter], name) for parameter in group["params"]]


def choices(
    specs: Specs,
    groups: list[Group],
    settings: Settings,
    has_units: bool,
    counts_frozen: bool,
    cost: Cost,
) -> Choices:
    # With units a layer loses outputs as well as inputs.
    density = (settings.density or RECIPE.density) ** (0.5 if has_units else 1)
    given = specs, centered_in(groups), settings.num_data, density, cost
    # Frozen tensors that do not count get what they would need if they thawed.
    counted = {p: spec for p, spec in specs.items() if counts_frozen or p.requires_grad}
    chosen = _resolve(specs, *given) | _resolve(counted, *given)
    return {p: own._replace(sparse=own.sparse and not has_units) for p, own in chosen.items()}


def _resolve(
    specs: Specs, every: Specs, centered: Set[Tensor], num_data: int, density: float, cost: Cost
) -> Choices:
    """Return the options of the tensors in `specs`. A vector's matrix may be only in `every`."""
    sparse = _sparse(specs, density, cost)
    matrices = {p: spec for p, spec in specs.items() if spec.is_matrix}
    usual_length = statistics.median([p.numel() for p in matrices] or [1])
    is_normalised = not centered and any(spec.is_scale for spec in specs.values())
    steps = _FineTuningSteps(matrices, centered, density) if centered else _Steps(matrices, density)
    options = {}
    for parameter, spec in specs.items():
        layer = parameter if spec.is_matrix else spec.layer
        lr, bulk = steps.usual, 1.0
        if layer is not None and layer in every:
            lr = steps.of(layer, every[layer])
            bulk = (layer.numel() / usual_length) ** RECIPE.size_power
        if centered:
            is_trained, size = parameter in centered, lr
        else:  # the size is where training will take the weights
            is_trained = bool(spec.trained)
            size = bulk * max(spec.size, lr if is_trained else RECIPE.fresh_growth * lr)
        options[parameter] = Recommended(
            lr,
            _slab_precision(num_data, is_normalised, is_trained),
            _spike_precision(size),
            parameter in sparse and (not centered or parameter in centered),
        )
    return options


class _Steps:
    """A step changes the output more in a deep or wide network, and must not undo pretraining."""

    def __init__(self, matrices: Specs, density: float) -> None:
        self.usual, self._density = RECIPE.largest_lr / math.sqrt(max(len(matrices), 1)), density

    def of(self, matrix: Tensor, spec: TensorSpec) -> float:
        if not spec.trained:
            return self.usual / math.sqrt(max(self._density * spec.inputs / RECIPE.few_inputs, 1))
        is_convolution = spec.kind is Kind.CONVOLUTION
        share = RECIPE.trained_convolution_lr if is_convolution else RECIPE.trained_lr
        return min(self.usual, share * spec.size) or self.usual  # it may have been all zeros


class _FineTuningSteps:
    """One size for all changes: a layer whose weights are small may have as much to learn."""

    def __init__(self, matrices: Specs, centered: Set[Tensor], density: float) -> None:
        changed = [spec for p, spec in matrices.items() if p in centered]
        size = statistics.median([spec.size for spec in changed if spec.std] or [0.1])
        inputs = density * statistics.median([spec.inputs for spec in changed] or [1])
        self.usual = RECIPE.change_lr * size / math.sqrt(max(inputs, 1))
        self._centered, self._new_layers = centered, max(len(matrices) - len(changed), 1)

    def of(self, matrix: Tensor, spec: TensorSpec) -> float:
        if matrix in self._centered:
            is_convolution = spec.kind is Kind.CONVOLUTION
            return self.usual * (RECIPE.change_in_convolutions if is_convolution else 1)
        width = max(spec.inputs / RECIPE.few_inputs, 1)
        return min(RECIPE.new_lr / math.sqrt(self._new_layers * width), RECIPE.largest_lr)


def _spike_precision(size: float) -> float:
    """Return the precision under which weights of this size compete like any other tensor's."""
    return (RECIPE.spike_narrowness / size) ** 2


def _slab_precision(num_data: int, is_normalised: bool, is_trained: bool) -> float:
    """Before a normalisation the prior cannot shrink what is computed, but only enlarges steps."""
    divisor = RECIPE.normalised_slab_divisor if is_normalised else RECIPE.slab_divisor
    return num_data**RECIPE.slab_power / divisor * (RECIPE.trained_slab_share if is_trained else 1)


def _sparse(specs: Specs, density: float, cost: Cost) -> set[Tensor]:
    """Leave scalars and normalisation scales dense, and the smallest tensors while they fit.

    An embedding with one weight in each row has more room, since each of its weights is a row.
    """
    sizes = {parameter: cost(parameter) * parameter.numel() for parameter in specs}
    budget = density * sum(sizes.values())
    room, for_columns = RECIPE.dense_share * budget, RECIPE.column_share * budget
    by_size = sorted(specs, key=sizes.__getitem__)
    sparse = set(by_size[-1:])
    for parameter in by_size[:-1]:
        spec, size = specs[parameter], sizes[parameter]
        if spec.kind is Kind.EMBEDDING and spec.inputs == 1 and size <= for_columns:
            for_columns -= size
            continue
        room -= size
        if not (room >= 0 or size <= 1 or spec.is_scale):
            sparse.add(parameter)
    return sparse


def follow_matrices_from_zero(specs: Specs, groups: list[Group]) -> None:
    """Let a matrix that started at zero compete for the budget at its present size."""
    for group in (g for g in groups if isinstance(g["spike_precision"], list)):
        spikes = list(group["spike_precision"])  # a state_dict may hold the old list
        for i, parameter in enumerate(group["params"]):
            if specs[parameter].starts_at_zero and parameter.requires_grad:
                size = float(_shards.whole(parameter.detach()).float().square().mean().sqrt())
                spikes[i] = _spike_precision(size) if size > 1e-12 else spikes[i]
        group["spike_precision"] = spikes
