"""The posterior's file from format 1 on, and a pickled posterior."""

from typing import Any

import torch
from torch import Tensor


def upgraded(
    header: dict[str, Any], tensors: dict[str, Tensor]
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return a file's contents in the present format. Each format has only added to the last."""
    missing: dict[str, Any] = {"likelihood": None, "frozen": {}, "bases": {}, "signs": {}}
    missing |= {"moments": [], "output": None, "is_provisional": False, "is_noise_unused": False}
    unknown = torch.full((len(tensors["step"]), 2), -1.0, device="cpu")
    return missing | header, {"temperatures": unknown} | tensors


def pickled_state(state: dict[str, Any]) -> dict[str, Any]:
    """Add the attributes that a posterior had not set, or did not yet have."""
    nothing = "_likelihood", "_schedule", "_calibration", "_linearization", "_output"
    flags = dict.fromkeys(["_is_provisional", "_is_noise_unused"], False)
    state = (
        dict.fromkeys(nothing) | flags | {"_unsampled": {}, "_origin": "", "_seen_step": 0} | state
    )
    return state | {"_expected": state.get("_expected") or {}}


def complete_module(module: Any) -> None:
    """Give an unpickled `to_module` the attributes that it did not yet have."""
    if "spans" not in vars(module):
        vars(module).update(spans=[], output=None)
        module.gauges = torch.nn.ModuleList()
        module.register_buffer("familiar", None)
