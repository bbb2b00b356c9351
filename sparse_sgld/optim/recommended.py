"""The settings that `auto` and `total_steps` choose. docs/method.md gives the reason for each."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor, nn

from sparse_sgld._rules.cycles import COLD, WARM_FROM
from sparse_sgld.likelihoods import is_noise

from .chain import Chain
from .groups import (
    ADAM_EPSILON,
    LEARN,
    Group,
    are_centered,
    each_of,
    learned_precisions,
    parameters_of,
)
from .initial_weights import INITIAL, InitialWeights, describe

DENSITY = 0.1
LARGEST_LR = 0.02
DENSE_SHARE = 0.05  # of the budget, for the smallest tensors
# The spike is this many times narrower than a tensor's weights.
SPIKE_NARROWNESS = 25
SIZE_POWER = 0.125  # how much more a large tensor is thinned
# Fine-tuning: the steps of a change, over the weights' size; how many times that a convolution
# takes; and the steps of a new layer.
CHANGE_LR, IN_CONVOLUTIONS, NEW_LR = 0.09, 3, 0.05
FINETUNING_SCREEN = 0.005  # a step's temporaries grow with it, and `growth` does the choosing


def groups_of(params: Iterable[Any]) -> list[Group]:
    """Return copies of the groups, or one group. A tensor belongs to the first that has it."""
    if isinstance(params, Tensor):
        raise TypeError("params must be an iterable of tensors or of groups, got one tensor")
    items, seen = list(params), set()
    groups = []
    for given in items if not items or isinstance(items[0], dict) else [{"params": items}]:
        members, group = given["params"], {**given, "params": []}
        for item in [members] if isinstance(members, Tensor) else members:
            tensor = _tensor(item)
            if not isinstance(tensor, Tensor):
                raise TypeError(f"params must hold tensors, as model.parameters() does: {item!r}")
            group["params"] += [] if tensor in seen else [item]
            seen.add(tensor)
        groups.append(group)
    return groups


def flags_by_group(name: str, some: Iterable[Any], groups: list[Group]) -> list[list[bool]]:
    """Say of each tensor of each group whether it is among `some`, the argument of this `name`."""
    if isinstance(some, nn.Module | str):
        raise TypeError(f"{name} must hold tensors, as model.classifier.parameters() does")
    chosen = [_tensor(item) for item in ([some] if isinstance(some, Tensor) else some)]
    tensors = [[_tensor(item) for item in group["params"]] for group in groups]
    known = {id(tensor) for own in tensors for tensor in own}
    for tensor in (tensor for tensor in chosen if id(tensor) not in known):
        is_tensor = isinstance(tensor, Tensor)
        what = f"a tensor of shape {tuple(tensor.shape)}" if is_tensor else repr(tensor)
        raise ValueError(
            f"{name} holds {what} that is not among params. Take both from the same model, after "
            "its head has been replaced."
        )
    wanted = set(chosen)
    return [[tensor in wanted for tensor in own] for own in tensors]


def center_all_but(new: Iterable[Any], groups: list[Group], usual: str) -> None:
    """Set the groups' `prior_center`. The noise of a likelihood is new without being named."""
    for group, flags in zip(groups, flags_by_group("new", new, groups), strict=True):
        rows = zip(group["params"], flags, each_of(group, "prior_center", usual), strict=True)
        group["prior_center"] = [
            "zero" if is_new or is_noise(_tensor(item)) else own for item, is_new, own in rows
        ]


def _tensor(item: Any) -> Any:
    return item[1] if isinstance(item, tuple) else item


def temperature(groups: list[Group]) -> float:
    """Cold weights classify better, but fit a regression's data too well to tell its noise.

    A large model's gradients are so small that even a cold chain's noise would rival them.
    """
    if any(map(is_noise, parameters_of(groups))):
        return 1.0
    return 0.0 if _finetunes(groups) else COLD


def note_initial_weights(groups: list[Group]) -> None:
    """Describe the weights of each group that does not have that yet."""
    if not all(INITIAL in group for group in groups):
        initials = iter(describe(parameters_of(groups)))
        for group in groups:
            rows, flags = [], are_centered(group)
            for told, centered in zip(each_of(group, "pretrained"), flags, strict=True):
                mean, std, looks_trained = next(initials)
                rows.append([mean, std, centered or looks_trained if told is None else told])
            group.setdefault(INITIAL, rows)


def fill_in(chain: Chain, groups: list[Group], new: list[Group]) -> None:
    """Set the options that the `new` ones among the `groups` leave open.

    An open option is None, but for `lr`, which is open if "lr_scale" is None.
    """
    note_initial_weights(groups)
    for group, chosen in zip(groups, _by_group(chain, groups), strict=True):
        if not any(group is each for each in new):
            continue
        if group.get("lr_scale", 1.0) is None:
            group["lr"] = max(chosen["lr"], default=LARGEST_LR)
            group["lr_scale"] = [lr / group["lr"] for lr in chosen["lr"]]
            # The gradients of an adapter, or of a large model, are far smaller than the usual ε.
            if (_has_matrix_at_zero(groups) or _finetunes(groups)) and group["precondition"]:
                group.setdefault("eps", ADAM_EPSILON)
        if group["slab_precision"] is None and "weight_decay" not in group:
            is_warm = group["temperature"] >= WARM_FROM
            group["slab_precision"] = LEARN if is_warm else chosen["slab_precision"]
            if is_warm:
                group["learned_precision"] = learned_precisions(group)
        for name in ("spike_precision", "sparse"):
            group[name] = chosen[name] if group[name] is None else group[name]


def follow_loaded_weights(chain: Chain, groups: list[Group]) -> None:
    """Choose again what was chosen from the weights, if others have been loaded since."""
    # If the sampler has itself switched weights off, their zeros would pass for training.
    counts = chain.store.counts().items()
    is_thinned = any(count < p.numel() for p, count in counts if not chain.store.is_centered(p))
    if is_thinned or not all(INITIAL in group for group in groups):
        return
    before, old = _by_group(chain, groups), [g.pop(INITIAL) for g in groups]
    note_initial_weights(groups)
    if old == [group[INITIAL] for group in groups]:
        return
    for group, was, now in zip(groups, before, _by_group(chain, groups), strict=True):
        if isinstance(group.get("lr_scale"), list):
            rows = zip(each_of(group, "lr_scale"), now["lr"], was["lr"], strict=True)
            group["lr_scale"] = [scale * new / former for scale, new, former in rows]
        for name in ("slab_precision", "spike_precision"):
            group[name] = now[name] if isinstance(group[name], list) else group[name]


def starts_at_zero(parameter: Tensor, initial: Sequence[Any]) -> bool:
    return parameter.dim() > 1 and parameter.numel() > 0 and not any(initial[:2])


def spike_precision(size: float) -> float:
    """Return the precision under which weights of this size compete like any other tensor's."""
    return (SPIKE_NARROWNESS / size) ** 2


def _has_matrix_at_zero(groups: list[Group]) -> bool:
    pairs = (pair for g in groups for pair in zip(g["params"], g[INITIAL], strict=True))
    return any(p.requires_grad and starts_at_zero(p, initial) for p, initial in pairs)


def _finetunes(groups: list[Group]) -> bool:
    return any(any(are_centered(group)) for group in groups)


def _by_group(chain: Chain, groups: list[Group]) -> list[dict[str, Any]]:
    """Return for each group the recommended options, each as a list."""
    params, settings = list(parameters_of(groups)), chain.settings
    has_units = chain.switches is not None
    initials = [InitialWeights(*each) for group in groups for each in group[INITIAL]]
    # With units a layer loses outputs as well as inputs.
    density = (settings.density or DENSITY) ** (0.5 if has_units else 1)
    centered = [flag for group in groups for flag in are_centered(group)]

    def options_among(numbers: Sequence[int]) -> dict[int, dict[str, Any]]:
        some = [params[i] for i in numbers], [initials[i] for i in numbers]
        if any(centered):
            flags = [centered[i] for i in numbers]
            options = _options_for_changes(*some, flags, settings.num_data, density)
        else:
            options = _options_for(*some, settings.num_data, density)
        return dict(zip(numbers, options, strict=True))

    # Frozen tensors that do not count get what they would need if they thawed.
    counted = [i for i, p in enumerate(params) if chain.is_counted(p)]
    chosen = (options_among(range(len(params))) | options_among(counted)).values()
    rows = iter(options | {"sparse": options["sparse"] and not has_units} for options in chosen)
    names = "lr", "slab_precision", "spike_precision", "sparse"
    by_group = [[next(rows) for _ in group["params"]] for group in groups]
    return [{name: [row[name] for row in own] for name in names} for own in by_group]


def _options_for(
    params: list[Tensor], initials: list[InitialWeights], num_data: int, density: float
) -> list[dict[str, Any]]:
    """Return the recommended group options of each tensor."""
    matrices = [p.numel() for p in params if p.dim() > 1 and p.numel()]
    depth, usual_size = max(len(matrices), 1), statistics.median(matrices or [1])
    sparse = _sparse(params, initials, density)
    is_normalised = any(map(_is_scale, params, initials))
    options, lr, bulk = [], LARGEST_LR / math.sqrt(depth), 1.0
    for parameter, initial, is_sparse in zip(params, initials, sparse, strict=True):
        size = math.hypot(initial.mean, initial.std)
        if parameter.dim() > 1 and parameter.numel():  # a vector goes with the matrix before it
            lr = _step_size(parameter, size, initial.trained, depth, density)
            bulk = (parameter.numel() / usual_size) ** SIZE_POWER
        scale = bulk * max(size, lr if initial.trained else 10 * lr)  # where training will take it
        options.append(
            {
                "lr": lr,
                "slab_precision": _slab_precision(num_data, is_normalised, initial.trained),
                "spike_precision": spike_precision(scale),
                "sparse": is_sparse,
            }
        )
    return options


def _options_for_changes(
    params: list[Tensor],
    initials: list[InitialWeights],
    centered: list[bool],
    num_data: int,
    density: float,
) -> list[dict[str, Any]]:
    """Return the options for fine-tuning, in which the tensors that are not centered are new."""
    rows = list(zip(params, initials, centered, _sparse(params, initials, density), strict=True))
    matrices = [(p, x, flag) for p, x, flag, _ in rows if p.dim() > 1 and p.numel()]
    sizes = [math.hypot(x.mean, x.std) for _, x, flag in matrices if flag and x.std]
    inputs = [p.numel() / len(p) for p, _, flag in matrices if flag]
    # One size for all: a layer whose weights happen to be small may have as much to learn.
    changed_inputs = max(density * statistics.median(inputs or [1]), 1)
    usual = CHANGE_LR * statistics.median(sizes or [0.1]) / math.sqrt(changed_inputs)
    options, lr, new_layers = [], usual, len(matrices) - len(inputs)
    for parameter, _, is_centered, is_sparse in rows:
        if parameter.dim() > 1 and parameter.numel():
            lr = usual * (IN_CONVOLUTIONS if parameter.dim() > 2 else 1)
            if not is_centered:
                width = parameter.numel() / len(parameter)
                lr = min(NEW_LR / math.sqrt(new_layers * max(width / 16, 1)), LARGEST_LR)
        options.append(
            {
                "lr": lr,
                "slab_precision": _slab_precision(num_data, False, is_centered),
                "spike_precision": spike_precision(lr),
                "sparse": is_sparse and is_centered,
            }
        )
    return options


def _slab_precision(num_data: int, is_normalised: bool, is_trained: bool) -> float:
    """Before a normalisation the prior cannot shrink what is computed, but only enlarges steps."""
    return num_data**0.75 / (1400 if is_normalised else 460) / (10 if is_trained else 1)


def _step_size(parameter: Tensor, size: float, trained: bool, depth: int, density: float) -> float:
    if trained:
        return min(LARGEST_LR / math.sqrt(depth), size * (0.02 if parameter.dim() > 2 else 0.008))
    inputs = density * parameter.numel() / len(parameter)  # of a unit, once it is sparse
    return LARGEST_LR / math.sqrt(depth * max(inputs / 16, 1))


def _is_scale(parameter: Tensor, initial: InitialWeights) -> bool:
    """Say whether a tensor looks like the scales of a normalisation layer: all of them near 1."""
    return parameter.dim() == 1 and len(parameter) > 1 and initial.mean > max(2 * initial.std, 0.25)


def _sparse(params: list[Tensor], initials: list[InitialWeights], density: float) -> list[bool]:
    """Leave scalars and normalisation scales dense, and the smallest tensors while they fit."""
    sizes = [parameter.numel() for parameter in params]
    room, sparse = DENSE_SHARE * density * sum(sizes), [True] * len(params)
    for index in sorted(range(len(params)), key=sizes.__getitem__)[:-1]:
        room -= sizes[index]
        is_scale = _is_scale(params[index], initials[index])
        sparse[index] = not (room >= 0 or sizes[index] <= 1 or is_scale)
    return sparse
