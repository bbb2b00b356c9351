"""`torch.distributed`: parameters that FSDP2 has sharded, and the collectives that they need."""

import math
import sys
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor


def is_distributed() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def world_size() -> int:
    return distributed.get_world_size() if is_distributed() else 1


def is_sharded(tensor: Tensor) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # slow to import, so only if it is in use
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Any:
    """Return this rank's part of a tensor: the same object each time, outside of autograd."""
    return tensor._local_tensor if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """Return all of a tensor. Every rank must call this."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def problem_with(parameter: Any) -> str | None:
    """Say why a parameter's sharding cannot be sampled, if it cannot."""
    if hasattr(parameter, "_fsdp_flattened") or hasattr(parameter, "_is_flat_param"):
        return "is flattened by the older FSDP: use fully_shard (FSDP2) or DistributedDataParallel"
    if is_sharded(parameter):
        split = [repr(place) for place in parameter.placements if not place.is_replicate()]
        if split not in ([], ["Shard(dim=0)"]):
            return (
                f"is placed as {parameter.placements}: only one split, of the first dimension, is "
                "supported, as fully_shard makes by default"
            )
    return None


def ranks_of(parameter: Any) -> Any:
    """Return the process group among which a parameter is split, or None."""
    for axis, place in enumerate(parameter.placements if is_sharded(parameter) else ()):
        if place.is_shard():
            return parameter.device_mesh.get_group(axis)
    return None


def span_of(parameter: Tensor) -> slice:
    """Return the row-major positions of this rank's part."""
    ranks, first = ranks_of(parameter), 0
    if ranks is not None:
        rows = -(-len(parameter) // ranks.size()) * ranks.rank()  # as torch.chunk splits
        first = min(rows, len(parameter)) * math.prod(parameter.shape[1:])
    return slice(first, first + local(parameter).numel())


def own_positions(parameter: Tensor, positions: Tensor) -> Tensor:
    """Return those positions in the whole tensor that are in this rank's part, as its own."""
    if not is_sharded(parameter):
        return positions
    span = span_of(parameter)
    return positions[(positions >= span.start) & (positions < span.stop)] - span.start


def like(parameter: Any, part: Tensor) -> Tensor:
    """Return a tensor that is sharded as `parameter` is, given this rank's part."""
    if not is_sharded(parameter):
        return part
    shape, stride = parameter.shape, torch.empty(parameter.shape, device="meta").stride()
    return sys.modules["torch.distributed.tensor"].DTensor.from_local(
        part, parameter.device_mesh, parameter.placements, shape=shape, stride=stride
    )


def summed(tensor: Tensor, ranks: Any) -> Tensor:
    """Return the sum over `ranks`, which may be None for this process alone."""
    if ranks is None:
        return tensor
    total = tensor.clone(memory_format=torch.contiguous_format)
    distributed.all_reduce(total, group=ranks)
    return total


def gathered(item: Any, ranks: Any) -> list[Any]:
    """Return the item of each of `ranks`, in their order. Its tensors should be on the CPU."""
    if ranks is None:
        return [item]
    items = [None] * ranks.size()
    distributed.all_gather_object(items, item, ranks)
    return items
