"""What each weight costs, for a budget in multiply-adds."""

import math
from collections import Counter
from typing import Any

from torch import Tensor, nn

from sparse_sgld._calling import taps
from sparse_sgld._calling.inputs import Call, is_packed, moved
from sparse_sgld._calling.products import Product, Products
from sparse_sgld._modules import borrowed, unwrap
from sparse_sgld.pruning.example import Example


def costs_of(model: nn.Module | None, example: Any) -> dict[Tensor, int]:
    """Return how often the model multiplies by each weight, over the greatest common divisor.

    A tensor that is left out, such as a bias or an embedding, costs nothing.
    """
    if model is None or example is None:
        raise ValueError(
            'cost="macs" counts the operations by running the model: pass the model itself, and a '
            "batch of its inputs as example"
        )
    model, seen, by_layer = unwrap(model), Counter[Tensor](), Counter[Tensor]()

    def watch(product: Product, _: Tensor, output: Tensor) -> None:
        # In thirds, since an attention's three projections may share a tensor.
        seen[product.weight] += len(product.by_position(output)) * (
            3 if product.part is None else 1
        )

    def count(layer: Any, args: tuple[Any, ...], output: Any) -> None:
        """For recurrent layers, transposed convolutions and weights that are computed."""
        x = args[0].data if args and is_packed(args[0]) else next(iter(args), None)
        if isinstance(x, Tensor):
            x = output if hasattr(layer, "kernel_size") and not layer.transposed else x
            uses = x.numel() // x.shape[-1 - len(getattr(layer, "kernel_size", ()))]
            matrices = (p for p in layer.parameters() if sum(n > 1 for n in p.shape) > 1)
            by_layer.update(dict.fromkeys(matrices, 3 * uses))

    device = next(model.parameters()).device
    call = example if isinstance(example, Call) else Call(*Example.of(example))
    args, kwargs, *_ = call.map(lambda x: moved(x, device).clone())
    with (
        borrowed(model),
        taps.hooked(model, taps.with_matrices(model), lambda _: count),
        Products(watch),
    ):
        model(*args, **kwargs)
    if not (costs := dict(by_layer) | seen):
        raise ValueError(
            'cost="macs" found no linear, convolutional or recurrent layer that runs on the '
            'example: use cost="weights"'
        )
    divisor = math.gcd(*costs.values())
    return {parameter: cost // divisor for parameter, cost in costs.items()}
