"""The posterior's file from format 1 on, and a pickled posterior."""

from typing import Any

import torch
from torch import Tensor

_SINCE_FORMAT_6: dict[str, Any] = {"whole": (), **dict.fromkeys(["output", "columns", "scores"])}
_SINCE_FORMAT_6 |= dict.fromkeys(["is_provisional", "is_noise_unused", "is_noise_measured"], False)


def upgraded(
    header: dict[str, Any], tensors: dict[str, Tensor]
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return a file's contents in the present format."""
    missing: dict[str, Any] = {"likelihood": None, "frozen": {}, "bases": {}, "signs": {}}
    missing |= {"moments": [], **_SINCE_FORMAT_6}
    unknown = torch.full((len(tensors["step"]), 2), -1.0, device="cpu")
    return missing | header, {"temperatures": unknown} | tensors


def index_in(tensors: dict[str, Tensor], name: str, size: int) -> Tensor:
    """Return a tensor's positions from before format 6: as they are, or a change's plain gaps."""
    if (gaps := tensors.get(f"gaps/{name}")) is None:
        return tensors[f"index/{name}"].cpu()
    counts = [count for count in tensors[f"counts/{name}"].tolist() if 0 <= count < size]
    if gaps.is_floating_point() or not len(gaps) or gaps.shape != (sum(counts),):
        return gaps.cpu()  # which the reader refuses, unless it is rightly empty
    return torch.cat([own.long().cumsum(0) for own in gaps.cpu().split(counts)])


def pickled_state(state: dict[str, Any]) -> dict[str, Any]:
    """Add the attributes that a posterior had not set, or did not yet have."""
    nothing = "_likelihood", "_schedule", "_calibration", "_linearization"
    missing = dict.fromkeys(nothing) | {"_unsampled": {}, "_origin": "", "_seen_step": 0}
    state = missing | {f"_{name}": value for name, value in _SINCE_FORMAT_6.items()} | state
    return state | {"_expected": state.get("_expected") or {}}


def complete_module(module: Any) -> None:
    """Give an unpickled `to_module` the attributes that it did not yet have."""
    if "spans" not in vars(module):
        vars(module).update(spans=[], output=None)
        module.gauges = torch.nn.ModuleList()
        like, power = next(module.parameters()), vars(module).pop("power")
        powers = torch.tensor([power], device=like.device)
        module._buffers.update(familiar=None, powers=powers, shifts=None)
        for name in [name for name in module.members._buffers if name.startswith("stacked")]:
            del module.members._buffers[name]
