"""The gradient that sparse kernels leave in `weight.grad`."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

aten = torch.ops.aten

# What autograd, zero_grad, loss scaling and clipping by value do, entry by entry.
_ELEMENTWISE = (
    aten.detach, aten.clone, aten.alias, aten.zero_, aten.mul, aten.mul_, aten.div, aten.div_,
    aten.clamp_, aten.clamp_min_, aten.clamp_max_,
)  # fmt: skip
_REMEDY = "Do without it, or undo use_sparse_kernels with remove()."
_STALE = (
    "this gradient from the sparse kernels is for other weights than the step screens. Call "
    "zero_grad() after each step, and change the sampler only between a step and the next forward "
    "pass."
)


class PartialGradient(Tensor):
    """A gradient that is known only at some positions: those of active and screened weights.

    A sparse tensor would claim that the others are zero, and then a norm of it, say, would be
    silently wrong. This refuses whatever needs the missing entries.
    """

    indices: list[Tensor]  # type: ignore[assignment]
    pieces: list[Tensor]
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, shape: torch.Size, indices: list[Tensor], pieces: list[Tensor]) -> Self:
        gradient = Tensor._make_wrapper_subclass(
            cls, shape, dtype=pieces[0].dtype, device=pieces[0].device
        )
        gradient.indices, gradient.pieces = indices, pieces
        return gradient

    def __repr__(self) -> str:  # type: ignore[override]
        return f"PartialGradient({sum(map(len, self.pieces)):,} entries of {tuple(self.shape)})"

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()

    @property
    def data(self) -> Tensor:
        return self.detach()

    @data.setter
    def data(self, new: Tensor) -> None:  # torch's own would leave the pieces as they are
        self.pieces = [values_at(new, index) for index in self.indices]

    def require(self, indices: Sequence[Tensor] | None) -> None:
        """Raise unless this gradient is known at just these positions."""
        if indices is None or not all(map(_equal, self.indices, indices)):
            raise RuntimeError(_STALE)

    def with_zeros(self) -> Tensor:
        """Return a plain tensor, with zeros where the gradient is not known."""
        return self.put_into(self.pieces[0].new_zeros(self.shape))

    def put_into(self, tensor: Tensor) -> Tensor:
        for index, piece in zip(self.indices, self.pieces, strict=True):
            tensor.view(-1)[index] = piece
        return tensor

    def at(self, index: Tensor) -> Tensor:
        for known, piece in zip(self.indices, self.pieces, strict=True):
            if _equal(known, index):
                return piece
        raise RuntimeError(_STALE)

    def _plus(self, other: Tensor, alpha: float) -> list[Tensor]:
        pairs = zip(self.indices, self.pieces, strict=True)
        return [piece.add(values_at(other, index), alpha=alpha) for index, piece in pairs]

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, operation = kwargs or {}, getattr(function, "overloadpacket", None)
        first, rest = args[0], args[1:]
        if operation in (aten.add, aten.add_) and torch.is_tensor(rest[0]):
            return _add(first, rest[0], kwargs.get("alpha", 1), operation is aten.add_)
        if operation in _ELEMENTWISE and not any(torch.is_tensor(x) and x.dim() for x in rest):
            pieces = [function(piece, *rest, **kwargs) for piece in first.pieces]
            in_place = pieces[0] is first.pieces[0]
            return first if in_place else cls(first.shape, first.indices, pieces)
        if "norm" in str(operation):
            raise RuntimeError(
                "gradient clipping by norm needs the whole gradient, and sparse kernels compute "
                f"only part of it. {_REMEDY}"
            )
        who = "GradScaler" if "_amp_" in str(operation) else operation
        raise RuntimeError(
            f"{who} needs the whole gradient, and sparse kernels compute only part of it. {_REMEDY}"
        )


def _equal(first: Tensor, second: Tensor) -> bool:
    return first is second or torch.equal(first, second)


def values_at(gradient: Tensor, index: Tensor) -> Tensor:
    if isinstance(gradient, PartialGradient):
        return gradient.at(index)
    return gradient.to_dense().reshape(-1).index_select(0, index)


def _add(first: Tensor, second: Tensor, alpha: float, in_place: bool) -> Tensor:
    """Add gradients, for accumulation and for tied weights: the sum is known where both are."""
    if isinstance(first, PartialGradient):
        pieces = first._plus(second, alpha)
        for old, new in zip(first.pieces, pieces, strict=True) if in_place else ():
            old.copy_(new)  # whatever is a view of this gradient must see it
        return first if in_place else PartialGradient(first.shape, first.indices, pieces)
    assert isinstance(second, PartialGradient)
    total = PartialGradient(second.shape, second.indices, [p * alpha for p in second.pieces])
    total.pieces = total._plus(first, 1)
    return total.put_into(first) if in_place else total
