"""Reading the arguments that name tensors: `params`, and lists such as `pretrained` and `new`."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from sparse_sgld.likelihoods import Likelihood, is_noise

from .groups import Group, each_of

Params = ParamsT | nn.Module


def model_of(params: Params, model: nn.Module | None) -> nn.Module | None:
    if not isinstance(model, nn.Module | None):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    return params if model is None and isinstance(params, nn.Module) else model


def with_likelihood(params: Params, likelihood: Likelihood | None) -> ParamsT:
    """Return `params` as torch takes them, with a likelihood's parameters in the last group."""
    check_likelihood(likelihood)
    if likelihood is None:
        return params.parameters() if isinstance(params, nn.Module) else params
    groups = groups_of(params)
    held = {_tensor(item) for group in groups for item in group["params"]}
    has_names = any(isinstance(item, tuple) for group in groups for item in group["params"])
    for name, parameter in likelihood.named_parameters("likelihood"):
        if held and parameter not in held:
            groups[-1]["params"].append((name, parameter) if has_names else parameter)
    return groups


def check_likelihood(likelihood: Any) -> None:
    if not isinstance(likelihood, Likelihood | None):
        raise TypeError(
            "likelihood must be one of sparse_sgld.likelihoods, or an instance of your own "
            f"subclass of Likelihood, got {likelihood!r}"
        )


def groups_of(params: Params) -> list[Group]:
    """Return copies of the groups, or one group. A tensor belongs to the first that has it."""
    if isinstance(params, Tensor):
        raise TypeError("params must be an iterable of tensors or of groups, got one tensor")
    items: list[Any] = list(params.parameters() if isinstance(params, nn.Module) else params)
    groups, seen = [], set()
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
