"""Checking a parameter group's options: our own, and those of `torch.optim`'s SGD and Adam."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from sparse_sgld._checks import (
    call_of_sample,
    check_choice,
    check_flag,
    check_integer,
    check_number,
)
from sparse_sgld._rules.langevin import MOMENT_DECAY

from .groups import ADAM_EPSILON, LEARN, Group
from .settings import Settings

OF_THE_MODEL = (*(field.name for field in dataclasses.fields(Settings)), "seed")
OF_THE_MODEL += ("density_steps", "total_steps", "cycles", "cost", "example")
# Options of torch of which only the default is accepted, each with its remedy.
REFUSED = {
    "dampening": "leave it out, and multiply lr by 1 − dampening",
    "maximize": "leave it out, and negate the objective",
    "amsgrad": "leave it out; a larger eps also bounds the steps",
    "differentiable": "leave it out, since a step draws masks, which have no gradient",
    "capturable": "leave it out, and call step() outside the CUDA graph",
}
# The options of torch's other optimizers, and whose they are.
OF_OTHERS = {
    "rho": "Adadelta", "alpha": "RMSprop", "centered": "RMSprop", "lr_decay": "Adagrad",
    "initial_accumulator_value": "Adagrad", "momentum_decay": "NAdam", "etas": "Rprop",
    "step_sizes": "Rprop", "lambd": "ASGD", "t0": "ASGD", "beta2_decay": "Adafactor",
    "ns_steps": "Muon", "max_iter": "LBFGS", "history_size": "LBFGS", "line_search_fn": "LBFGS",
}  # fmt: skip
LARGE_COUPLED_DECAY = 0.005


def merged(defaults: dict[str, Any], own: Group) -> dict[str, Any]:
    """Return the checked options of a group, whose `own` come before the sampler's `defaults`.

    Two options may say the same thing: `betas` and `momentum`, or a coupled `weight_decay` and
    `slab_precision`. Whichever the group sets itself holds.
    """
    group = {**defaults, **own}
    if own.get("betas") is not None:
        momentum = _betas("betas", own["betas"])[0]
        if own.get("momentum") not in (None, 0, momentum):
            raise ValueError("betas[0] is the momentum: give betas or momentum, not both")
        group |= {"momentum": momentum, "precondition": True}
        if group.get("eps") is None:
            group["eps"] = ADAM_EPSILON
    elif group.get("betas") is not None:
        group["betas"] = group["momentum"], group["betas"][1]
    if own.get("slab_precision") is not None and not group.get("decoupled_weight_decay"):
        if own.get("weight_decay"):
            raise ValueError(
                "weight_decay is slab_precision / num_data: give one of the two, or set "
                "decoupled_weight_decay=True"
            )
        group["weight_decay"] = None
    return checked_group(group)


def checked_group(group: Group) -> dict[str, Any]:
    """Return a group's options as plain Python values, which load with `weights_only=True`."""
    for name in OF_THE_MODEL:
        if name in group:
            raise ValueError(
                f"{name} holds for the whole model: pass it to SparseSGLD, not in a parameter group"
            )
    for name, remedy in REFUSED.items():
        if group.get(name):
            raise ValueError(f"SparseSGLD cannot honour {name}={group[name]!r}: {remedy}")
    options = {
        "lr": check_number("lr", group["lr"], "[0, inf)"),
        "momentum": check_number("momentum", group["momentum"], "[0, 1)"),
        "precondition": check_flag("precondition", group["precondition"]),
        "temperature": _each({"temperature": group["temperature"]}, "temperature", _not_negative),
        "slab_precision": _each(group, "slab_precision", _slab),
        "spike_precision": _each(group, "spike_precision", _positive),
        "screen": _screen(group["screen"]),
        "sparse": _each(group, "sparse", check_flag),
    }
    for name, check in OPTIONAL.items():
        if group.get(name) is not None:
            options[name] = check(name, group[name])
    for name, check in (("prior_center", _center), ("pretrained", check_flag)):
        if group.get(name) is not None:
            options[name] = _each(group, name, check)
    return options


def refuse_unknown(names: Iterable[str]) -> None:
    for name in names:
        if name not in OF_OTHERS:
            raise TypeError(f"SparseSGLD got an unexpected keyword argument {name!r}")
        raise TypeError(_of_another_optimizer(name))


def warn_of_other_optimizers(group: Group) -> None:
    """A group may hold any key, so these cannot be refused."""
    for name in (name for name in OF_OTHERS if name in group):
        warnings.warn(_of_another_optimizer(name), RuntimeWarning, stacklevel=4)


def _of_another_optimizer(name: str) -> str:
    remedy = f"Train with {OF_OTHERS[name]} itself, and then call {call_of_sample()}."
    if name == "alpha":
        remedy += " Or give betas=(0, alpha), which is RMSprop's step."
    return (
        f"{name} is an option of {OF_OTHERS[name]}, and has no effect here: SparseSGLD takes the "
        f"steps of SGD or, with betas, of Adam, and lr means what it does to them. {remedy}"
    )


def warn_of_mistakes(groups: list[Group]) -> None:
    """A script that used Adam or AdamW easily leaves out `betas` or `decoupled_weight_decay`."""
    if any("eps" in group for group in groups) and not any(g["precondition"] for g in groups):
        raise ValueError(
            "eps belongs to Adam's preconditioner: add betas=(0.9, 0.999), or leave eps out"
        )
    for group in groups:
        decay = 0 if "decoupled_weight_decay" in group else group.get("weight_decay", 0)
        if group["precondition"] and decay >= LARGE_COUPLED_DECAY:
            warnings.warn(
                f"weight_decay={decay} is added to the gradient, as in Adam, where it is very "
                "strong. Pass decoupled_weight_decay=True for AdamW's decay, or False to keep "
                "Adam's and silence this warning.",
                RuntimeWarning,
                stacklevel=3,
            )
            return


def _each(group: Group, name: str, check: Callable[[str, Any], Any]) -> Any:
    """Check an option that may be unset, or be a list with a value for each tensor."""
    value = group[name]
    if isinstance(value, list) and len(value) == len(group.get("params", ())):
        return [check(name, each) for each in value]
    return None if value is None else check(name, value)


def _positive(name: str, value: Any) -> float:
    return check_number(name, value, "(0, inf)")


def _not_negative(name: str, value: Any) -> float:
    return check_number(name, value, "[0, inf)")


def _center(name: str, value: Any) -> str:
    check_choice(name, value, ("zero", "initial"))
    return value


def _slab(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value != LEARN:
        raise TypeError(f'{name} must be a number above 0 or "learn", got {value!r}')
    return value if isinstance(value, str) else _positive(name, value)


def _betas(name: str, value: Any) -> tuple[float, float]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"{name} must be two numbers, such as (0.9, 0.999), got {value!r}")
    first, second = (check_number(f"{name}[{i}]", value[i], "[0, 1)") for i in range(2))
    if second > MOMENT_DECAY:  # a slower mean would outlast a weight's count of its gradients
        raise ValueError(f"{name}[1] must be at most {MOMENT_DECAY}, got {second}")
    return first, second


def _screen(screen: Any) -> float:
    try:
        if hasattr(screen, "__index__"):
            return check_integer("screen", screen, 1)
        return check_number("screen", screen, "(0, 1]")
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"screen must be a fraction in (0, 1] or an integer count of at least 1, got {screen!r}"
        ) from None


# The options of torch that a group holds only if they were given, each with its check.
OPTIONAL: dict[str, Callable[[str, Any], Any]] = {
    "weight_decay": _not_negative,
    "decoupled_weight_decay": check_flag,
    "nesterov": check_flag,
    "betas": _betas,
    "eps": _positive,
}
