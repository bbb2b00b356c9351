"""Products with a matrix of which only some positions matter, through torch's sparse kernels."""

import itertools

import torch
from torch import Tensor, nn

# Rough costs on a CPU, in weights of a dense layer: of one sparse weight, and of a sparse call.
WEIGHT_COST = 14
CALL_COST = 30_000
# In inference the unit is a dense weight on one row. A sparse layer has costs for each call, for
# finding each weight, and for transposing each input and output.
SETUP_COST, LOOKUP_COST, TRANSPOSE_COST = 800_000, 200, 150


def is_faster_in_training(active: int, screened: int, size: int) -> bool:
    """Say whether computing on some of a matrix's `size` weights is faster than on all."""
    return CALL_COST + WEIGHT_COST * (active + screened // 3) < size


def is_faster_in_inference(like: Tensor, count: int, inputs: int, outputs: int, rows: int) -> bool:
    """Say the same of a batch of `rows`. GPUs and 16 bits have hardware for dense products."""
    each = WEIGHT_COST * count + TRANSPOSE_COST * (inputs + outputs)
    is_less = SETUP_COST + LOOKUP_COST * count + rows * each < (rows + 2) * inputs * outputs
    return is_less and rows > 0 and like.is_cpu and like.element_size() >= 4


def product(starts: Tensor, indices: Tensor, values: Tensor, columns: Tensor) -> Tensor:
    """Return a CSR matrix times the contiguous `columns`."""
    # A weighted bag of embeddings is this very product, and torch's fastest kernel for it.
    return torch.nn.functional.embedding_bag(
        indices, columns, starts, mode="sum", per_sample_weights=values, include_last_offset=True
    )


_ELEMENTWISE = (nn.ReLU, nn.LeakyReLU, nn.GELU, nn.SiLU, nn.Tanh, nn.Sigmoid, nn.Identity)


def feeding_linear(model: nn.Module) -> set[nn.Module]:
    """Return the layers whose output surely goes, entry by entry, into an `nn.Linear`.

    The kernels want the batch innermost. Such a layer can leave its output that way, where any
    other must copy it to torch's usual layout, on which a `view` may rely.
    """
    safe, unsafe = set[nn.Module](), set[nn.Module]()
    for parent in model.modules():
        if type(parent) is not nn.Sequential:
            unsafe.update(parent.children())
            continue
        layers = [layer for layer in parent if type(layer) not in _ELEMENTWISE]
        for layer, following in itertools.zip_longest(layers, layers[1:]):
            (safe if type(following) is nn.Linear else unsafe).add(layer)
    return safe - unsafe
