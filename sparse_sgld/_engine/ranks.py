"""Keeping the ranks of `torch.distributed` on one chain."""

import gc
from typing import Any

import torch.distributed as distributed
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from .chain import Chain
from .packs import Group
from .store import parameters_of


def world_size() -> int:
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_world_size()
    return 1


def agree(chain: Chain, groups: list[Group]) -> None:
    """Take the first rank's seed and masks, as DistributedDataParallel has taken its weights.

    A sampler with a seed of its own, on a model outside DDP, is an independent chain: it is left
    alone, and waits for no other rank.
    """
    params = list(parameters_of(groups))
    wrapper = _wrapper_of(params)
    if wrapper is None and not chain.seed_is_shared:
        return
    ranks = None if wrapper is None else wrapper.process_group
    shapes = [tuple(parameter.shape) for parameter in params]
    own_seed = None if chain.seed_is_shared else chain.seed
    everyone: list[Any] = [None] * distributed.get_world_size(ranks)
    distributed.all_gather_object(everyone, (own_seed, shapes), ranks)
    if any(theirs != shapes for _, theirs in everyone):
        raise RuntimeError(
            "with seed=None all ranks share one chain, but their parameters differ. Pass a seed "
            "to run a chain of its own on each rank."
        )
    if len({seed for seed, _ in everyone}) > 1:
        raise RuntimeError(
            "the ranks of a DistributedDataParallel model have different seeds, so their weights "
            "would drift apart. Use seed=None, or drop DDP to run a chain of its own on each rank."
        )
    entries = chain.store.unpack()
    actives = [entries[p].pop("active").cpu() if "active" in entries[p] else None for p in params]
    message: list[Any] = [chain.seed, actives]
    distributed.broadcast_object_list(message, group=ranks, group_src=0)
    chain.seed, actives = message
    for parameter, active in zip(params, actives, strict=True):
        if active is not None:
            entries[parameter]["active"] = active.to(parameter.device)


def _wrapper_of(params: list[Tensor]) -> DistributedDataParallel | None:
    """Find the DDP module that holds these parameters. Nothing leads from them to it, so search."""
    wrappers = (x for x in gc.get_objects() if issubclass(type(x), DistributedDataParallel))
    return next((x for x in wrappers if not set(params).isdisjoint(x.parameters())), None)
