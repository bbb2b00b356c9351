"""Hooks by which a module's `state_dict` holds its sparse tensors in compressed rows."""

import itertools
import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

FORMAT_VERSION = 2
FIELDS = "format_version", "shape", "starts", "columns", "values"
OVERHEAD = 2048  # bytes that a file may spend on naming five tensors in place of one


class Rows(NamedTuple):
    """A tensor's nonzero values by rows of its first dimension. A vector is one row."""

    shape: torch.Size
    starts: Tensor
    columns: Tensor
    values: Tensor

    @classmethod
    def of(cls, tensor: Tensor) -> "Rows":
        matrix = tensor.detach().reshape(_matrix(tensor.shape))
        rows, columns = matrix.nonzero(as_tuple=True)
        starts = F.pad(rows.bincount(minlength=len(matrix)).cumsum(0), (1, 0))
        return cls(tensor.shape, starts.int(), columns.int(), matrix[rows, columns])

    def dense(self) -> Tensor:
        rows = torch.repeat_interleave(self.starts.diff().long(), output_size=len(self.values))
        matrix = self.values.new_zeros(_matrix(self.shape))
        return matrix.index_put_((rows, self.columns.long()), self.values).view(self.shape)

    def entries(self, key: str) -> dict[str, Tensor]:
        numbers = (
            self.starts.new_tensor(x, dtype=torch.int64) for x in (FORMAT_VERSION, self.shape)
        )
        tensors = *numbers, self.starts, self.columns.to(_column_type(self.shape)), self.values
        return {f"{key}.{field}": x for field, x in zip(FIELDS, tensors, strict=True)}


def _matrix(shape: torch.Size) -> tuple[int, int]:
    return (shape[0], math.prod(shape[1:])) if len(shape) > 1 else (1, math.prod(shape))


def _column_type(shape: torch.Size) -> torch.dtype:
    return torch.int16 if _matrix(shape)[1] <= 2**15 else torch.int32


def is_plain(tensor: Any) -> bool:
    """Say whether this holds real numbers of its own, unlike a quantised or sharded wrapper."""
    is_tensor = isinstance(tensor, Tensor) and not hasattr(tensor, "__tensor_flatten__")
    has_values = is_tensor and not (tensor.is_meta or nn.parameter.is_lazy(tensor))
    return has_values and tensor.layout == torch.strided and tensor.is_floating_point()


def stored_bytes(tensor: Tensor) -> int:
    """Return the size of a tensor in compressed rows, or if that is no less, its own."""
    if not is_plain(tensor) or not tensor.nbytes > OVERHEAD or tensor.numel() >= 2**31:
        return tensor.nbytes
    each = tensor.element_size() + _column_type(tensor.shape).itemsize
    size = int(tensor.count_nonzero()) * each + 4 * (_matrix(tensor.shape)[0] + 1)
    return size if size + OVERHEAD < tensor.nbytes else tensor.nbytes


def _own_tensors(module: nn.Module) -> dict[str, Tensor]:
    named = itertools.chain(module._parameters.items(), module._buffers.items())
    return {name: tensor for name, tensor in named if tensor is not None}


def register_hooks(module: nn.Module) -> None:
    module.register_state_dict_post_hook(compress)
    # Other hooks, such as that of spectral_norm, look for the dense tensors.
    handle = module.register_load_state_dict_pre_hook(expand)
    module._load_state_dict_pre_hooks.move_to_end(handle.id, last=False)  # type: ignore[attr-defined]


def compress(module: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
    for name, own in _own_tensors(module).items():
        # With `keep_vars`, as in tracing, the caller wants the module's very tensors.
        tensor = state.get(prefix + name, own)
        if tensor is not own and stored_bytes(tensor) < tensor.nbytes:
            state.update(Rows.of(state.pop(prefix + name)).entries(prefix + name))
        elif tensor is not own and is_plain(tensor):
            state[prefix + name] = tensor.contiguous()  # safetensors refuses `channels_last`


def expand(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Put dense tensors in place of compressed ones, for torch to load as usual."""
    for name, own in _own_tensors(module).items():
        # Format 1 has only linear layers' weights, and their fields stand right under the layer.
        for start in [f"{prefix}{name}.", *[prefix] * (name == "weight")]:
            if all(start + field in state for field in FIELDS):
                saved = [state.pop(start + field) for field in FIELDS]
                state[prefix + name] = _checked(prefix + name, own.shape, *saved).dense()


def _checked(
    name: str,
    wanted: torch.Size,
    version: Tensor,
    shape: Tensor,
    starts: Tensor,
    columns: Tensor,
    values: Tensor,
) -> Rows:
    if version > FORMAT_VERSION:
        raise ValueError(f"{name} has the newer format {int(version)}: upgrade sparse_sgld")
    if shape.tolist() != list(wanted):
        raise ValueError(
            f"{name} was saved with shape {shape.tolist()}: load it into to_sparse() of the "
            "model that it came from"
        )
    height, width = _matrix(wanted)
    if (
        (starts.shape, columns.shape) != ((height + 1,), values.shape)
        or (int(starts[0]), int(starts[-1])) != (0, len(values))
        or (starts.diff() < 0).any()
        or ((columns < 0) | (columns.long() >= width)).any()
    ):
        raise ValueError(f"{name} is damaged: an index is out of range. Save the model again.")
    return Rows(wanted, starts, columns, values)


def aliases_in(model: nn.Module) -> dict[str, str]:
    """Return each further name of a tied tensor, with its first."""
    first: dict[Tensor, str] = {}
    named = itertools.chain(
        model.named_parameters(remove_duplicate=False), model.named_buffers(remove_duplicate=False)
    )
    return {name: first[p] for name, p in named if first.setdefault(p, name) != name}


def _keys_of(key: str) -> list[str]:
    return [key, *(f"{key}.{field}" for field in FIELDS)]


def drop_aliases(model: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
    for alias in aliases_in(model):
        for key in _keys_of(prefix + alias):
            state.pop(key, None)


def restore_aliases(model: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for alias, first in aliases_in(model).items():
        for key, source in zip(_keys_of(prefix + alias), _keys_of(prefix + first), strict=True):
            if source in state:
                state.setdefault(key, state[source])
