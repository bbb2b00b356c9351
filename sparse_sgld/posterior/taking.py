"""Taking a sample from a live model. If that is sharded, every rank gets all of it."""

import torch
from torch import Tensor, nn

from sparse_sgld import _fingerprints, _shards
from sparse_sgld.optim import temperature
from sparse_sgld.optim.centers import changed_in
from sparse_sgld.optim.chain import Chain
from sparse_sgld.optim.optimizer import SparseSGLD, chain_of, run_of

from .samples import Change, Sample, Stored


def unsampled_fingerprints(model: nn.Module, sampler: SparseSGLD | None) -> dict[str, int]:
    """Note the trainable parameters that a fine-tuning sampler lacks: another may train them."""
    if sampler is None or not (chain := chain_of(sampler)).has_centers:
        return {}
    others = ((n, p) for n, p in model.named_parameters() if p not in chain.store.names)
    return {name: _fingerprint(p) for name, p in others if p.requires_grad}


@torch.no_grad()
def take(
    live: dict[str, Tensor], sampler: SparseSGLD, previous: Sample | None, unsampled: dict[str, int]
) -> Sample:
    """Copy the model as it is now. A tensor that has not changed is shared with `previous`."""
    chain, tensors = chain_of(sampler), {}
    for name, tensor in live.items():
        before = None if previous is None else previous.tensors[name]
        stored: Stored | None = None
        if chain.store.is_centered(tensor):
            stored = present_change(chain, tensor, chain.centers.verified(chain.store, tensor))
        elif chain.has_centers and tensor not in chain.store.names:
            stored = _if_unchanged(tensor, before, unsampled.get(name))
        stored = stored or _copy(chain, tensor)
        if before is not None and getattr(before, "base", None) != getattr(stored, "base", None):
            raise RuntimeError(
                f"{name} has changed outside the sampler, and the earlier samples need its "
                "pretrained values. Give it to the sampler too, or keep it frozen."
            )
        tensors[name] = before if before is not None and stored.equals(before) else stored
    temperatures = temperature.temperatures(run_of(sampler), sampler.param_groups)
    return Sample(tensors, 0, sampler.steps, temperatures)


def present_change(chain: Chain, parameter: Tensor, base: int) -> Change:
    own = [part.cpu() for part in changed_in(chain.store, parameter)]
    shards = _shards.gathered(own, _shards.ranks_of(parameter))
    positions, centers, values = (torch.cat(parts) for parts in zip(*shards, strict=True))
    index = positions.int() if len(positions) < parameter.numel() else None
    signs = _fingerprint(_fingerprints.signs(parameter))
    signs = _fingerprints.replaced(signs, positions, *map(_fingerprints.signs, (values, centers)))
    return Change.between(centers, values, index, base, signs)


def _fingerprint(tensor: Tensor) -> int:
    return _fingerprints.fingerprint(_shards.whole(tensor.detach()))


def _if_unchanged(tensor: Tensor, before: Stored | None, at_first: int | None) -> Change | None:
    """Return an empty change, if a tensor that is not sampled is part of the base."""
    is_weight = isinstance(tensor, nn.Parameter) and tensor.is_floating_point() and tensor.numel()
    if not is_weight or type(before) is Stored:
        return None
    found = _fingerprint(tensor)
    if tensor.requires_grad and before is None and found != at_first:
        return None
    nothing = torch.zeros(0, dtype=tensor.dtype, device="cpu")
    return Change.between(
        nothing, nothing, nothing.int(), found, _fingerprint(_fingerprints.signs(tensor))
    )


def _copy(chain: Chain, tensor: Tensor) -> Stored:
    values = _shards.whole(tensor).detach().reshape(-1)
    mask = _shards.whole(chain.store.mask(tensor)) if tensor in chain.store.names else None
    if mask is None or mask.all():
        return Stored(values.to("cpu", copy=True), None)
    index = mask.reshape(-1).nonzero().view(-1)
    return Stored(values.index_select(0, index).cpu(), index.cpu().int())
