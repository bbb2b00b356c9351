"""A copy of a model for inference, stored and run sparse."""

import copy
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .pattern import feeding_linear, pays, product

FORMAT_VERSION = 1


class SparseLinear(nn.Module):
    """An `nn.Linear` that saves its nonzero weights alone, in compressed rows."""

    starts: Tensor
    columns: Tensor
    values: Tensor
    bias: Tensor | None
    dense: Tensor | None

    def __init__(self, layer: nn.Linear, feeds_linear: bool) -> None:
        super().__init__()
        self.in_features, self.out_features = layer.in_features, layer.out_features
        self.feeds_linear = feeds_linear
        weight = layer.weight.detach()
        rows, columns = weight.nonzero(as_tuple=True)
        starts = F.pad(rows.bincount(minlength=self.out_features).cumsum(0), (1, 0))
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION, device=weight.device))
        self.register_buffer("shape", torch.tensor(weight.shape, device=weight.device))
        self.register_buffer("starts", starts.int())
        self.register_buffer("columns", columns.int())
        self.register_buffer("values", weight[rows, columns])
        self.register_buffer("bias", None if layer.bias is None else layer.bias.detach().clone())
        self.register_buffer("dense", None, persistent=False)
        self._choose_kernel()

    @property
    def weight(self) -> Tensor:
        """The dense matrix: kept where that is faster, else built anew for whoever asks."""
        if self.dense is not None:
            return self.dense
        rows = torch.repeat_interleave(self.starts.diff().long())
        dense = self.values.new_zeros(self.out_features, self.in_features)
        return dense.index_put_((rows, self.columns.long()), self.values)

    def _choose_kernel(self) -> None:
        self.dense = None
        if not pays("inference", len(self.values), self.in_features * self.out_features):
            self.dense = self.weight

    def forward(self, input: Tensor) -> Tensor:
        odd = input.is_nested or input.shape[-1:] != (self.in_features,) or not input.numel()
        if odd or self.dense is not None:
            return F.linear(input, self.weight, self.bias)  # which also explains a wrong shape
        x = input.reshape(-1, self.in_features).t().to(self.values.dtype).contiguous()
        output = product(self.starts, self.columns, self.values, x)
        if self.bias is not None:
            output += self.bias[:, None]
        output = output.t() if self.feeds_linear else output.t().contiguous()
        return output.view(*input.shape[:-1], self.out_features)

    def extra_repr(self) -> str:
        return f"{self.in_features} → {self.out_features}, {len(self.values):,} weights"

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Take the saved number of weights, whatever this layer had."""
        names = ("format_version", "shape", "starts", "columns", "values")
        if all(prefix + name in state_dict for name in names):
            saved = {name: state_dict[prefix + name] for name in names}
            self._check(prefix.rstrip(".") or "the layer", **saved)
            self.columns = self.columns.new_empty(len(saved["values"]))
            self.values = self.values.new_empty(len(saved["values"]))
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self._choose_kernel()

    def _check(
        self,
        name: str,
        format_version: Tensor,
        shape: Tensor,
        starts: Tensor,
        columns: Tensor,
        values: Tensor,
    ) -> None:
        if format_version > FORMAT_VERSION:
            raise ValueError(
                f"{name} has the newer format {int(format_version)}: upgrade sparse_sgld"
            )
        if shape.tolist() != [self.out_features, self.in_features]:
            raise ValueError(
                f"{name} was saved with shape {shape.tolist()}: load it into to_sparse() of the "
                "model that it came from"
            )
        if (
            (starts.shape, columns.shape) != (self.starts.shape, values.shape)
            or (int(starts[0]), int(starts[-1])) != (0, len(values))
            or (starts.diff() < 0).any()
            or ((columns < 0) | (columns >= self.in_features)).any()
        ):
            raise ValueError(f"{name} is damaged: an index is out of range. Save the model again.")


def to_sparse(model: nn.Module) -> nn.Module:
    """Return a copy for inference whose `nn.Linear` layers are stored and run sparse.

    The copy is in evaluation mode and has no trainable parameters. Save its `state_dict()`; that
    loads into `to_sparse()` of any model of the same architecture, an untrained one included.
    """
    # The memo hands deepcopy the new layers, so that their dense weights are never copied.
    memo: dict[int, Any] = {}
    feeding = feeding_linear(model)
    for layer in model.modules():
        for value in vars(layer).values():
            if isinstance(value, Tensor) and not value.is_leaf:  # as torch.nn.utils.prune leaves
                memo[id(value)] = value.detach().clone()
        if type(layer) is nn.Linear and not (layer._forward_hooks or layer._forward_pre_hooks):
            memo[id(layer)] = SparseLinear(layer, layer in feeding)
    result = copy.deepcopy(model, memo).eval().requires_grad_(False)
    result.zero_grad()
    for chain in [module for module in result.modules() if type(module) is nn.Sequential]:
        for place in range(1, len(chain)):
            # A sparse layer's output is its own, so the next may overwrite it while it is cached.
            if isinstance(chain[place - 1], SparseLinear) and type(chain[place]) is nn.ReLU:
                chain[place] = nn.ReLU(inplace=True).eval()
    return result
