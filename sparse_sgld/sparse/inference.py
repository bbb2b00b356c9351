"""A copy of a model for inference, stored and run sparse."""

from typing import Any

import torch
from torch import nn

from sparse_sgld._checks import check_flag
from sparse_sgld._copying import copied
from sparse_sgld._modules import unwrap

from . import exporting, layers, storage
from .running import SparseForward, choose_forward


@torch.inference_mode(False)
def to_sparse(model: nn.Module, *, verbose: bool = False) -> nn.Module:
    """Return a copy for inference, whose `state_dict()` holds sparse tensors compressed.

    Its linear layers and convolutions also run sparse on the CPU, where that is faster. The copy is
    in evaluation mode and has no trainable parameters. Its `state_dict()` loads into `to_sparse()`
    of any model of the same architecture, an untrained one included. Its exports, by
    `torch.export` and to ONNX, hold only the nonzero weights.

    Args:
        model: It is not changed.
        verbose: Print how each matrix is stored and run.

    Returns:
        The copy, which computes the same function.

    Examples:
        >>> model, x = nn.Linear(300, 300), torch.randn(2, 300)
        >>> model.weight.data *= torch.rand(300, 300) < 0.01
        >>> torch.allclose(to_sparse(model)(x), model(x), atol=1e-6)
        True
    """
    verbose = check_flag("verbose", verbose)
    result = copied(unwrap(model), torch.clone).eval().requires_grad_(False)
    for module in result.modules():
        is_new = storage.compress not in module._state_dict_hooks.values()
        if layers.is_linear(module) or layers.is_convolution(module):
            choose_forward(module)
            if choose_forward not in module._load_state_dict_post_hooks.values():
                module.register_load_state_dict_post_hook(choose_forward)
        if is_new:
            storage.register_hooks(module)
        if hasattr(module, "save_pretrained"):
            vars(module)["save_pretrained"] = _refuse_save_pretrained
    _store_tied_once(result)
    exporting.register(result)
    if verbose:
        print(_report(result))
    return result


def _store_tied_once(model: nn.Module) -> None:
    if storage.aliases_in(model) and storage.drop_aliases not in model._state_dict_hooks.values():
        model.register_state_dict_post_hook(storage.drop_aliases)
        model.register_load_state_dict_pre_hook(storage.restore_aliases)


def _refuse_save_pretrained(*_: Any, **__: Any) -> None:
    raise TypeError(
        "from_pretrained could not read what to_sparse stores. Save this copy's state_dict() and "
        "load it into to_sparse() of a new model, or call save_pretrained on the original."
    )


def _runs_sparse(model: nn.Module, name: str) -> bool:
    layer, _, own = name.rpartition(".")
    parent = model.get_submodule(layer.rpartition(".")[0])
    is_read = isinstance(parent, nn.MultiheadAttention | nn.TransformerEncoderLayer)  # not called
    forward = vars(model.get_submodule(layer)).get("forward")
    return own == "weight" and isinstance(forward, SparseForward) and not is_read


def _report(model: nn.Module) -> str:
    matrices = {name: x for name, x in model.named_parameters() if x.dim() > 1 and x.numel()}
    wide = max(map(len, [*matrices, "tensor"]))
    lines = [f"{'tensor':<{wide}} {'nonzero':>8} {'bytes':>14} {'of':>14}  stored  runs"]
    for name, x in matrices.items():
        size, share = storage.stored_bytes(x), int(x.count_nonzero()) / x.numel()
        flags = size < x.nbytes, _runs_sparse(model, name)
        stored, runs = ("sparse" if flag else "dense" for flag in flags)
        lines.append(
            f"{name:<{wide}} {share:>8.2%} {size:>14,} {x.nbytes:>14,}  {stored:<7} {runs}"
        )
    aliases = storage.aliases_in(model).items()
    return "\n".join(lines + [f"{alias} is stored as {first}" for alias, first in aliases])
