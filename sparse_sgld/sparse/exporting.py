"""Letting `torch.export`, and so ONNX, hold only a model's nonzero weights.

The exported graph scatters them into zeros, with plain operators. A runtime that folds constants,
as onnxruntime does, does that once as it loads, and then runs the dense model.
"""

import sys
import weakref
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sparse_sgld._modules import StandIn
from sparse_sgld._positions import as_gaps

from .storage import stored_bytes


class Packed(NamedTuple):
    """One tensor's part of two that all share. ONNX's exporter would fold small ones itself."""

    shape: torch.Size
    values: Tensor
    gaps: Tensor
    first: int
    end: int

    def dense(self) -> Tensor:
        values, gaps = (x[self.first : self.end] for x in (self.values, self.gaps))
        # The first value is 0. Zeros from any other source would be written out in full.
        zeros = values[:1].expand(self.shape.numel() + 1)
        return zeros.scatter(0, gaps.long().cumsum(0), values)[1:].view(self.shape)


def _flags() -> set[str] | None:
    """Return those of the export that is under way. A strict one would not run our Python."""
    flags = getattr(sys.modules.get("torch.export._trace"), "_EXPORT_FLAGS", None)
    return flags if flags and "non_strict" in flags else None


def register(model: nn.Module) -> None:
    vars(model)["named_modules"] = _Modules(model)


class _Modules(StandIn):
    """Each export asks for the modules first, even of a model that only holds ours."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        model = self.layer
        if not torch.compiler.is_compiling() and (flags := _flags()) is not None:
            layers = [layer for _, layer in type(model).named_modules(model)]
            if not any(isinstance(x._parameters, _Hiding) and x._parameters.is_on for x in layers):
                packed = dict(_packed(layers))
                for layer in (
                    x for x in layers if any(p in packed for p in x._parameters.values())
                ):
                    layer._parameters = _Hiding(layer._parameters, packed, flags)
                    weakref.finalize(flags, _restore, layer)
        return type(model).named_modules(model, *args, **kwargs)


class _Hiding(dict[str, Any]):
    """A layer's parameters during an export, which would store every one that it is shown."""

    def __init__(
        self, given: dict[str, Any], packed: dict[Tensor, Packed], flags: set[str]
    ) -> None:
        super().__init__(dict.items(given))
        self._packed = {key: packed[x] for key, x in given.items() if x in packed}
        self._flags = weakref.ref(flags)

    @property
    def is_on(self) -> bool:
        """A failed export's flags may live on in its traceback."""
        return (flags := _flags()) is not None and flags is self._flags()

    def items(self) -> Any:
        return [x for x in super().items() if not (self.is_on and x[0] in self._packed)]

    def __getitem__(self, key: str) -> Any:
        is_traced = key in self._packed and self.is_on and torch.compiler.is_compiling()
        return self._packed[key].dense() if is_traced else super().__getitem__(key)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (list(super().items()),)


def _restore(layer: nn.Module) -> None:
    if isinstance(own := layer._parameters, _Hiding) and not own.is_on:
        layer._parameters = dict(own.items())


def _packed(layers: list[nn.Module]) -> Iterator[tuple[Tensor, Packed]]:
    every = dict.fromkeys(x for layer in layers for x in layer._parameters.values())
    frozen: Iterator[Tensor] = (x for x in every if type(x) is nn.Parameter and not x.requires_grad)
    families = defaultdict[object, list[tuple[Tensor, Tensor, Tensor]]](list)
    for tensor in (x for x in frozen if stored_bytes(x) < x.nbytes):
        values, gaps = _values_and_gaps(tensor)
        families[values.device, values.dtype, gaps.dtype].append((tensor, values, gaps))
    for family in families.values():
        values, gaps, end = torch.cat([x[1] for x in family]), torch.cat([x[2] for x in family]), 0
        for tensor, own, _ in family:
            yield tensor, Packed(tensor.shape, values, gaps, end, end := end + len(own))


def _values_and_gaps(tensor: Tensor) -> tuple[Tensor, Tensor]:
    """Positions count from 1, after a first zero. A gap too long for its type gets more zeros."""
    flat = torch.cat([tensor.new_zeros(1), tensor.detach().flatten()])
    gaps = as_gaps(torch.cat([flat.new_zeros(1, dtype=torch.int64), flat.nonzero()[:, 0]]))
    # Such a zero may have come to lie on the very position that follows it.
    gaps = torch.cat([gaps[:1], gaps[1:][gaps[1:] != 0]])
    return flat[gaps.long().cumsum(0)], gaps
