"""Copying a live model's tensors into a sample. If they are sharded, every rank gets all."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld import _fingerprints, _shards
from sparse_sgld.optim.status import Status

from .samples import Change, Sample, Stored, tensors_of


@torch.no_grad()
def tensors_now(
    model: nn.Module,
    likelihood: nn.Module | None,
    status: Status,
    previous: Sample | None,
    unsampled: dict[str, int],
) -> dict[str, Stored]:
    """Copy the model as it is now. A tensor that has not changed is shared with `previous`."""
    tensors = {}
    drawn = _drawn_on_loading(model) if status.is_finetuning and previous is None else set()
    for name, tensor in tensors_of(model, likelihood).items():
        before = None if previous is None else previous.tensors[name]
        stored: Stored | None = None
        if tensor in drawn or (type(before) is Stored and status.is_centered(tensor)):
            stored = Stored(_flat(tensor).to("cpu", copy=True), None)  # no base would have it
        elif status.is_centered(tensor):
            stored = present_change(status, tensor, status.fingerprint(tensor))
        elif status.is_finetuning and tensor not in status.specs:
            stored = _if_unchanged(tensor, before, unsampled.get(name))
        stored = stored or _copy(status, tensor)
        if before is not None and getattr(before, "base", None) != getattr(stored, "base", None):
            raise RuntimeError(
                f"{name} has changed outside the sampler, and the earlier samples need its "
                "pretrained values. Give it to the sampler too, or keep it frozen."
            )
        tensors[name] = before if before is not None and stored.equals(before) else stored
    return tensors


def present_change(status: Status, parameter: Tensor, base: int) -> Change:
    own = [part.cpu() for part in status.changed(parameter)]
    shards = _shards.gathered(own, _shards.ranks_of(parameter))
    positions, centers, values = (torch.cat(parts) for parts in zip(*shards, strict=True))
    index = positions.int() if len(positions) < parameter.numel() else None
    signs = fingerprint(_fingerprints.signs(parameter))
    signs = _fingerprints.replaced(signs, positions, *map(_fingerprints.signs, (values, centers)))
    return Change.between(centers, values, index, base, signs)


def fingerprint(tensor: Tensor) -> int:
    return _fingerprints.fingerprint(_shards.whole(tensor.detach()))


def _if_unchanged(tensor: Tensor, before: Stored | None, at_first: int | None) -> Change | None:
    """Return an empty change, if a tensor that is not sampled is part of the base."""
    is_weight = isinstance(tensor, nn.Parameter) and tensor.is_floating_point() and tensor.numel()
    if not is_weight or type(before) is Stored:
        return None
    found = fingerprint(tensor)
    if tensor.requires_grad and before is None and found != at_first:
        return None
    nothing = torch.zeros(0, dtype=tensor.dtype, device="cpu")
    return Change.between(
        nothing, nothing, nothing.int(), found, fingerprint(_fingerprints.signs(tensor))
    )


def _flat(tensor: Tensor) -> Tensor:
    return _shards.whole(tensor).detach().reshape(-1)


def _copy(status: Status, tensor: Tensor) -> Stored:
    values = _flat(tensor)
    mask = _shards.whole(status.mask(tensor)) if tensor in status.specs else None
    if mask is None or mask.all():
        return Stored(values.to("cpu", copy=True), None)
    index = mask.reshape(-1).nonzero().view(-1)
    return Stored(values.index_select(0, index).cpu(), index.cpu().int())


def _drawn_on_loading(model: nn.Module) -> set[Tensor]:
    """Return those that `from_pretrained` drew at random, and embeddings with added tokens."""
    drawn: set[Tensor] = set()
    for part in _pretrained_parts(model):
        # From version 5, transformers marks the weights that it has loaded. A copy loses the marks.
        unmarked = {p for p in part.parameters() if not getattr(p, "_is_hf_initialized", False)}
        if len(unmarked) < len([*part.parameters()]):
            drawn |= unmarked
        with contextlib.suppress(OSError, ValueError, AttributeError, NotImplementedError):
            saved = type(part.config).from_pretrained(part.name_or_path, local_files_only=True)
            if part.config.vocab_size > saved.vocab_size:
                for layer in filter(
                    None, [part.get_input_embeddings(), part.get_output_embeddings()]
                ):
                    drawn.update(layer.parameters())
    return drawn


def _pretrained_parts(module: nn.Module) -> Iterator[Any]:
    if vars(module).get("name_or_path") and "config" in vars(module):
        yield module
    else:
        for child in module.children():
            yield from _pretrained_parts(child)


def tensors_as_they_stand(
    model: nn.Module, likelihood: nn.Module | None, status: Status, unsampled: dict[str, int]
) -> dict[str, Stored]:
    """Copy a model that may have been restored, so that its zeros say which weights are active."""
    if status.is_finetuning:
        with contextlib.suppress(RuntimeError):  # it is no longer the sampler's change to its base
            return tensors_now(model, likelihood, status, None, unsampled)
    live = tensors_of(model, likelihood).items()
    return {
        name: Stored.of_nonzeros(_flat(x)) if x in status.specs else _copy(status, x)
        for name, x in live
    }
