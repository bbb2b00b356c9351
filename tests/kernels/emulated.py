"""A device that is not the CPU, for machines that have none.

Its tensors say that they are on "meta", and compute on the CPU. It records its operators, and
refuses what real GPUs refuse or have got wrong.
"""

import functools
from pathlib import Path

import torch
import torchgen
import yaml
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

aten, DEVICE = torch.ops.aten, torch.device("meta")
COPIES = aten.copy_, aten._to_copy
ANYWHERE = "MPS", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional"
TAKE_HOST_INDICES = aten.index, aten.index_put_, aten._index_put_impl_


@functools.cache
def _native_functions():
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}


def _has_kernel(name):
    entry = _native_functions()[name]
    keys = {key.strip() for keys in entry.get("dispatch", {}) for key in keys.split(",")}
    if keys & {*ANYWHERE, "CompositeImplicitAutograd"}:
        return True
    if "structured_delegate" in entry:
        return _has_kernel(entry["structured_delegate"])
    return "dispatch" not in entry


def lacking_on_mps(operators):
    """Name the operators that have no kernel for MPS, by torch's own table."""
    names = {op.name().removeprefix("aten::") for op in operators}
    return sorted(name for name in names if not _has_kernel(name))


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype,
            device=DEVICE,
        )  # fmt: skip
        tensor.held = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise RuntimeError("the emulated device is used outside of its block")

    is_meta = False

    def __format__(self, form):
        return format(self.held, form)

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    def tolist(self):
        return self.cpu().tolist()


def _mapped(function, item):
    """Apply a function to each tensor. torch's `tree_map` would take most of an operator's time."""
    if isinstance(item, list | tuple):
        return type(item)([_mapped(function, each) for each in item])
    if isinstance(item, dict):
        return {name: _mapped(function, each) for name, each in item.items()}
    return function(item) if isinstance(item, torch.Tensor) else item


def _on_device(tensor):
    assert tensor.dtype != torch.float64, "MPS has no float64"
    return OnDevice(tensor)


class Emulation(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operators = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, tensors = kwargs or {}, []
        _mapped(tensors.append, (args, kwargs))
        reads, target = any(isinstance(x, OnDevice) for x in tensors), kwargs.get("device")
        if not reads and target != DEVICE:
            return function(*args, **kwargs)
        self.operators.add(function)
        assert not kwargs.get("non_blocking"), "the source may be freed before it is read"
        if function.overloadpacket not in COPIES + TAKE_HOST_INDICES:
            assert all(isinstance(x, OnDevice) or not x.dim() for x in tensors), f"{function} mixes"
        assert function.overloadpacket is not aten.index_add_, "its sums vary in order on CUDA"
        if function.overloadpacket is aten._foreach_copy_:  # pytorch#173383
            assert len({x.dtype for x in tensors}) == 1, "CUDA copies wrongly between dtypes"
        if function.overloadpacket in (aten.scatter_, aten.scatter_add_):  # pytorch#163327
            target_values = args[0].held
            assert target_values.untyped_storage().nbytes() == target_values.nbytes, "it is a view"
        plain, options = _mapped(lambda x: getattr(x, "held", x), (args, kwargs))
        result = function(*plain, **options | ({"device": "cpu"} if target else {}))
        if function.overloadpacket in COPIES:
            ends = args[:2] if function.overloadpacket is aten.copy_ else (args[0], result)
            crosses = target not in (None, args[0].device) or len({x.device for x in tensors}) > 1
            assert not crosses or ends[0].dtype == ends[1].dtype, "a copy moves and casts at once"
        if target not in (None, DEVICE) or (
            function.overloadpacket is aten.copy_ and not isinstance(args[0], OnDevice)
        ):
            return result
        result = _mapped(_on_device, result)
        if function._schema.is_mutable and not function._schema.returns:
            return None
        return return_and_correct_aliasing(function, args, kwargs, result)
