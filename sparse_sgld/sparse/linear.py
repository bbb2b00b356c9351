"""A linear layer that computes on its nonzero weights alone."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .pattern import is_faster_in_inference, product
from .storage import Rows, compress, expand, is_plain

USUAL_ROWS = 128  # the batch by which a layer's form is chosen


class SparseLinear(nn.Module):
    """What an `nn.Linear` turns into, in place, while that makes it faster."""

    in_features: int
    out_features: int
    feeds_linear: bool
    starts: Tensor
    columns: Tensor
    values: Tensor
    bias: Tensor | None
    dense: Tensor | None

    def _rows(self) -> Rows:
        shape = torch.Size([self.out_features, self.in_features])
        return Rows(shape, self.starts, self.columns, self.values)

    @property
    def weight(self) -> Tensor:
        """The dense matrix. Whoever asks for it once will ask again, so it is then kept."""
        if self.dense is not None:
            return self.dense
        dense = self._rows().dense()
        if not _is_traced():
            self.dense = dense
        return dense

    def _is_faster(self, input: Tensor) -> bool:
        if input.is_nested or input.shape[-1:] != (self.in_features,):
            return False  # and the dense layer explains a wrong shape
        rows = USUAL_ROWS if _is_traced() else input.numel() // self.in_features
        sizes = len(self.values), self.in_features, self.out_features, rows
        return is_faster_in_inference(self.values, *sizes)

    def forward(self, input: Tensor) -> Tensor:
        if not self._is_faster(input):
            return F.linear(input, self.weight, self.bias)
        x = input.reshape(-1, self.in_features).t().to(self.values.dtype).contiguous()
        output = product(self.starts, self.columns, self.values, x)
        if self.bias is not None:
            output += self.bias[:, None]
        output = output.t() if self.feeds_linear else output.t().contiguous()
        return output.view(*input.shape[:-1], self.out_features)

    def extra_repr(self) -> str:
        return f"{self.in_features} -> {self.out_features}, {len(self.values):,} weights"

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update(self._rows().entries(prefix + "weight"))
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release pickled its compressed rows as buffers that it saved and loaded."""
        super().__setstate__(state)
        if "format_version" in self._buffers:
            del self.format_version, self.shape
            self._non_persistent_buffers_set |= {"starts", "columns", "values"}
            bias = self._buffers.pop("bias")
            self.register_parameter("bias", None if bias is None else nn.Parameter(bias, False))
            self.register_load_state_dict_pre_hook(make_dense)
            self.register_load_state_dict_pre_hook(expand)
            self.register_state_dict_post_hook(compress)
            self.register_load_state_dict_post_hook(make_sparse)

    def __prepare_scriptable__(self) -> None:
        raise TypeError(
            "torch.jit.script cannot compile the layers of to_sparse: use torch.export, or script "
            "the model that it was made from"
        )


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def make_sparse(layer: Any, *_: Any) -> None:
    """Turn an `nn.Linear` into a `SparseLinear` if that is faster."""
    weight = layer.weight
    sizes = layer.in_features, layer.out_features, USUAL_ROWS
    if is_plain(weight) and is_faster_in_inference(weight, int(weight.count_nonzero()), *sizes):
        rows = Rows.of(weight)
        del layer.weight
        layer.__class__ = SparseLinear
        for name in ("starts", "columns", "values", "dense"):
            layer.register_buffer(name, None if name == "dense" else getattr(rows, name), False)


def make_dense(layer: Any, *_: Any) -> None:
    if isinstance(layer, SparseLinear):
        plain: Any = layer
        weight = layer._rows().dense()
        del layer.starts, layer.columns, layer.values, layer.dense
        plain.__class__ = nn.Linear
        plain.weight = nn.Parameter(weight, requires_grad=False)
