"""A copy of a model for inference, stored and run sparse."""

from collections import Counter
from typing import Any

import torch
from torch import nn

from sparse_sgld._checks import check_flag
from sparse_sgld._modules import copied, unwrap

from . import storage
from .linear import SparseLinear, make_dense, make_sparse
from .pattern import feeding_linear
from .training import forget_kernels


@torch.inference_mode(False)
def to_sparse(model: nn.Module, *, verbose: bool = False) -> nn.Module:
    """Return a copy for inference, whose `state_dict()` holds sparse tensors compressed.

    Its `nn.Linear` layers also run sparse, where that is faster. The copy is in evaluation mode and
    has no trainable parameters. Its `state_dict()` loads into `to_sparse()` of any model of the
    same architecture, an untrained one included.

    Args:
        model: It is not changed.
        verbose: Print how each matrix is stored and run.

    Returns:
        The copy, which computes the same function.

    Example:
        >>> model, x = nn.Linear(300, 300), torch.randn(2, 300)
        >>> model.weight.data *= torch.rand(300, 300) < 0.01
        >>> torch.allclose(to_sparse(model)(x), model(x), atol=1e-6)
        True
    """
    verbose = check_flag("verbose", verbose)
    result = copied(unwrap(model), torch.clone).eval().requires_grad_(False)
    result.apply(make_dense).apply(forget_kernels)  # it may have run sparse before
    tensors = dict(result.named_parameters()) if verbose else {}
    replaceable, feeding = _replaceable(result), feeding_linear(result)
    _overwrite_outputs(result, replaceable)
    for module in result.modules():
        is_new = storage.compress not in module._state_dict_hooks.values()
        if module in replaceable:
            module.feeds_linear = module in feeding  # type: ignore[assignment]
            if is_new:
                module.register_load_state_dict_pre_hook(make_dense)
                module.register_load_state_dict_post_hook(make_sparse)
            make_sparse(module)
        if is_new:
            module.register_state_dict_post_hook(storage.compress)
            module.register_load_state_dict_pre_hook(storage.expand)
        if hasattr(module, "save_pretrained"):
            module.save_pretrained = _refuse_save_pretrained  # type: ignore[assignment]
    _store_tied_once(result)
    if verbose:
        print(_report(result, tensors))
    return result


def _replaceable(model: nn.Module) -> set[nn.Module]:
    """Return the plain linear layers whose weight nothing else is known to need."""
    uses: Counter[torch.Tensor] = Counter(
        p for module in model.modules() for p in module.parameters(recurse=False)
    )
    fused = {
        layer
        for parent in model.modules()
        if isinstance(parent, nn.TransformerEncoderLayer)
        for layer in parent.children()
    }
    return {
        layer
        for layer in model.modules()
        if type(layer) is nn.Linear and not _is_hooked(layer)
        if uses[layer.weight] == 1 and layer not in fused
    }


def _is_hooked(layer: nn.Module) -> bool:
    return bool(layer._forward_hooks or layer._forward_pre_hooks or "forward" in vars(layer))


def _overwrite_outputs(model: nn.Module, layers: set[nn.Module]) -> None:
    """A linear layer's output is its own, so a ReLU may overwrite it while it is cached."""
    for chain in [module for module in model.modules() if type(module) is nn.Sequential]:
        for place in range(1, len(chain)):
            is_relu = type(chain[place]) is nn.ReLU and not _is_hooked(chain[place])
            if is_relu and chain[place - 1] in layers:
                chain[place] = nn.ReLU(inplace=True).eval()


def _store_tied_once(model: nn.Module) -> None:
    if storage.aliases_in(model) and storage.drop_aliases not in model._state_dict_hooks.values():
        model.register_state_dict_post_hook(storage.drop_aliases)
        model.register_load_state_dict_pre_hook(storage.restore_aliases)


def _refuse_save_pretrained(*_: Any, **__: Any) -> None:
    raise TypeError(
        "from_pretrained could not read what to_sparse stores. Save this copy's state_dict() and "
        "load it into to_sparse() of a new model, or call save_pretrained on the original."
    )


def _report(model: nn.Module, tensors: dict[str, Any]) -> str:
    matrices = {name: x for name, x in tensors.items() if x.dim() > 1 and x.numel()}
    wide = max(map(len, [*matrices, "tensor"]))
    lines = [f"{'tensor':<{wide}} {'nonzero':>8} {'bytes':>14} {'of':>14}  stored  runs"]
    for name, x in matrices.items():
        size, share = storage.stored_bytes(x), int(x.count_nonzero()) / x.numel()
        is_fast = isinstance(model.get_submodule(name.rpartition(".")[0]), SparseLinear)
        stored, runs = ("sparse" if flag else "dense" for flag in (size < x.nbytes, is_fast))
        lines.append(
            f"{name:<{wide}} {share:>8.2%} {size:>14,} {x.nbytes:>14,}  {stored:<7} {runs}"
        )
    aliases = storage.aliases_in(model).items()
    return "\n".join(lines + [f"{alias} is stored as {first}" for alias, first in aliases])
