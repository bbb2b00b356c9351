"""Counting the times that the host waits for a device."""

import contextlib
import warnings

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten
SHAPED_BY_VALUES = aten.nonzero, aten.masked_select, aten._unique2, aten.unique_consecutive


class Reads(TorchDispatchMode):
    """Notes the operators that bring a value to the host, need its shape, or upload an index."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, kind = function(*args, **(kwargs or {})), function.overloadpacket
        there = [x for x in tree_leaves(args) if isinstance(x, torch.Tensor) and not x.is_cpu]
        is_masked = kind in (aten.index, aten.index_put_) and any(
            x is not None and (x.dtype == torch.bool or x.is_cpu) for x in args[1]
        )
        comes_back = isinstance(result, int | float) or getattr(result, "is_cpu", False)
        is_unsized = kind is aten.repeat_interleave and "output_size" not in (kwargs or {})
        if there and (comes_back or is_masked or is_unsized or kind in SHAPED_BY_VALUES):
            self.found.append(str(function))
        return result


def waits_of(work, device):
    """Return a line for each wait. CUDA reports them itself, those for an upload included."""
    if device.type != "cuda":
        with Reads() as reads:
            work()
        return reads.found
    with warnings.catch_warnings(record=True) as caught, contextlib.ExitStack() as undo:
        warnings.simplefilter("always")
        undo.callback(torch.cuda.set_sync_debug_mode, "default")
        torch.cuda.set_sync_debug_mode("warn")
        work()
    return [f"{x.filename}:{x.lineno}" for x in caught if "called a synchron" in str(x.message)]
