"""Taking a sample from a live model. If that is sharded, every rank gets all of it."""

import torch
from torch import Tensor, nn

from sparse_sgld import _fingerprints, _shards
from sparse_sgld.optim import temperature
from sparse_sgld.optim.centers import changed_in
from sparse_sgld.optim.chain import Chain
from sparse_sgld.optim.optimizer import SparseSGLD, chain_of, run_of

from .checkpoints import drawn_on_loading
from .samples import Change, Sample, Stored, tensors_of


def unsampled_fingerprints(model: nn.Module, sampler: SparseSGLD | None) -> dict[str, int]:
    """Note what may change beside a fine-tuning sampler: buffers, and parameters that it lacks."""
    if sampler is None or not (chain := chain_of(sampler)).has_centers:
        return {}
    others: list[tuple[str, Tensor]]
    others = [(n, p) for n, p in model.named_parameters() if p.requires_grad]
    others += [(n, x) for n, x in tensors_of(model).items() if not isinstance(x, nn.Parameter)]
    return {name: _fingerprint(x) for name, x in others if x not in chain.store.names}


@torch.no_grad()
def take(
    model: nn.Module,
    likelihood: nn.Module | None,
    sampler: SparseSGLD,
    previous: Sample | None,
    unsampled: dict[str, int],
) -> Sample:
    """Copy the model as it is now. A tensor that has not changed is shared with `previous`."""
    chain, tensors = chain_of(sampler), {}
    drawn = drawn_on_loading(model) if chain.has_centers and previous is None else set()
    for name, tensor in tensors_of(model, likelihood).items():
        before = None if previous is None else previous.tensors[name]
        stored: Stored | None = None
        if tensor in drawn or (type(before) is Stored and chain.store.is_centered(tensor)):
            stored = Stored(_flat(tensor).to("cpu", copy=True), None)  # no base would have it
        elif chain.store.is_centered(tensor):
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


def _flat(tensor: Tensor) -> Tensor:
    return _shards.whole(tensor).detach().reshape(-1)


def _copy(chain: Chain, tensor: Tensor) -> Stored:
    values = _flat(tensor)
    mask = _shards.whole(chain.store.mask(tensor)) if tensor in chain.store.names else None
    if mask is None or mask.all():
        return Stored(values.to("cpu", copy=True), None)
    index = mask.reshape(-1).nonzero().view(-1)
    return Stored(values.index_select(0, index).cpu(), index.cpu().int())
