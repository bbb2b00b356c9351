"""What the pickles of earlier releases name. Their sparse layers had a class of their own."""

from typing import Any

import torch
from torch import nn

from sparse_sgld._modules import StandIn
from sparse_sgld.sparse.running import choose_forward
from sparse_sgld.sparse.storage import Rows, register_hooks


class SparseLinear(nn.Module):
    """Turns into the `nn.Linear` that `to_sparse` now gives, as it is unpickled."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        layer: Any = self
        super().__setstate__(state)
        old, layer.__class__ = dict(layer._buffers), nn.Linear
        layer._buffers.clear()
        shape = torch.Size([layer.out_features, layer.in_features])
        weight = Rows(shape, old["starts"], old["columns"], old["values"]).dense()
        vars(self)["_parameters"] = {"weight": nn.Parameter(weight, False), **self._parameters}
        if "format_version" in old:  # the first release had no hooks, and its bias was a buffer
            bias = old["bias"]
            self.register_parameter("bias", None if bias is None else nn.Parameter(bias, False))
            register_hooks(self)
            self.register_load_state_dict_post_hook(choose_forward)
        choose_forward(self)


class _DenseForward(StandIn):
    """The `forward` of a copied layer, as earlier releases pickled it: a partial function."""

    def __init__(self, _: Any, layer: Any = None) -> None:
        self.layer = layer

    def __reduce__(self) -> tuple[Any, ...]:
        return StandIn, (self.layer,)

    def __setstate__(self, state: Any) -> None:
        self.layer = state[1][0]


def make_dense(*_: Any) -> None:
    """A hook before loading. The weight is always dense now."""


make_sparse = choose_forward
