"""A parameter's state outside a back end: an `Entry`, the form that checkpoints hold.

- `sparse`: whether the tensor is screened;
- `active`: increasing row-major positions of its active weights, absent when all are active;
- any of `FIELDS`, with one value for each active weight.

A tensor is *centered* if it has the field `center`: the value that a weight had before it became
active, and returns to. The rules then see its change from that value. Otherwise the center is 0.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from sparse_sgld._rules.langevin import MOMENT_DECAY, OLDEST

Entry = dict[str, Any]

# `residual` is what a 16-bit parameter lost when its float32 value was rounded into it.
FIELDS = ("velocity", "moment", "moment_mass", "residual", "center")


def working_dtype(tensor: Tensor) -> torch.dtype:
    return torch.float64 if tensor.dtype == torch.float64 else torch.float32


def active_count(size: int, entry: Entry) -> int:
    return len(entry["active"]) if "active" in entry else size


def active_positions(size: int, entry: Entry, device: torch.device) -> Tensor:
    return entry["active"].to(device) if "active" in entry else torch.arange(size, device=device)


def is_sound(size: int, entry: Entry) -> bool:
    """Say whether an entry's dtypes, lengths and positions fit a tensor of `size` weights."""
    tensors = [entry[name] for name in ("active", *FIELDS) if name in entry]
    if not isinstance(entry.get("sparse"), bool) or ("moment" in entry) != ("moment_mass" in entry):
        return False
    if not all(isinstance(tensor, Tensor) and tensor.dim() == 1 for tensor in tensors):
        return False
    if "active" in entry and not (active := entry["active"]).is_meta:
        if active.dtype != torch.int64 or (active.diff() <= 0).any():
            return False
        if len(active) and not 0 <= int(active[0]) <= int(active[-1]) < size:
            return False
    return all(len(tensor) == active_count(size, entry) for tensor in tensors)


def spread_out(values: Tensor, size: int, entry: Entry) -> Tensor:
    """Return one value for every weight, given one for each active weight. The others are 0."""
    if "active" not in entry:
        return values
    return values.new_zeros(size).scatter_(0, entry["active"].to(values.device), values)


def mask_of(like: Tensor, entry: Entry) -> Tensor:
    ones = like.new_ones(active_count(like.numel(), entry), dtype=torch.bool)
    return spread_out(ones, like.numel(), entry).view(like.shape)


def ages_of(size: int, entry: Entry) -> Tensor:
    """Return the age of each active weight, on the CPU. Back ends keep it in place of the mass."""
    if "moment_mass" not in entry:
        return torch.ones(active_count(size, entry), dtype=torch.int16, device="cpu")
    ages = entry["moment_mass"].cpu().neg().log1p_().div_(math.log(MOMENT_DECAY))
    return ages.round_().nan_to_num_(0).add_(1).clamp_(1, OLDEST).to(torch.int16)


def entry_of(size: int, active: Tensor, ages: Tensor, fields: dict[str, Tensor]) -> Entry:
    """Return all of an entry but `sparse`, from the state of the active weights."""
    entry: Entry = {"active": active} if len(active) < size else {}
    entry.update(fields)
    if "moment" in fields:
        masses = _masses(fields["moment"].dtype).to(ages.device)
        entry["moment_mass"] = masses.index_select(0, ages.int() - 1)
    return entry


@functools.cache
def _masses(dtype: torch.dtype) -> Tensor:
    updates = torch.arange(OLDEST, dtype=torch.float64, device="cpu")
    return (1 - MOMENT_DECAY**updates).to(dtype)
