"""Keeping the ranks of `torch.distributed` on one chain."""

import contextlib
import dataclasses
from typing import Any

import torch
import torch.distributed as distributed

from sparse_sgld._shards import is_sharded
from sparse_sgld._spec.groups import parameters_of

from .run import Run
from .workarounds import data_parallel_wrapper


def agree(run: Run) -> None:
    """Take the first rank's seed, options and masks, as DDP has taken its weights.

    A sampler with a seed of its own, on a model outside DDP, is an independent chain: it is left
    alone, and waits for no other rank.
    """
    params = list(parameters_of(run.groups))
    sharded = next(filter(is_sharded, params), None)
    wrapper = None if sharded is not None else data_parallel_wrapper(params)
    if wrapper is None and sharded is None and not run.is_seed_shared:
        return
    everyone = [None] if wrapper is None else [wrapper.process_group]
    if sharded is not None:
        everyone = sharded.device_mesh.get_all_groups()  # type: ignore[attr-defined]
    # Under NCCL, objects travel through the current device, which the user may not have set.
    with torch.cuda.device(params[0].device) if params[0].is_cuda else contextlib.nullcontext():
        for ranks in everyone:
            _agree(run, ranks)


def _agree(run: Run, ranks: Any) -> None:
    chain, params = run.chain, list(parameters_of(run.groups))
    shapes = [tuple(parameter.shape) for parameter in params]
    own_seed = None if run.is_seed_shared else chain.seed
    everyone: list[Any] = [None] * distributed.get_world_size(ranks)
    distributed.all_gather_object(everyone, (own_seed, shapes), ranks)
    if any(theirs != shapes for _, theirs in everyone):
        raise RuntimeError(
            "with seed=None all ranks share one chain, but their parameters differ. Pass a seed "
            "to run a chain of its own on each rank."
        )
    if len({seed for seed, _ in everyone}) > 1:
        raise RuntimeError(
            "the ranks of one DistributedDataParallel or sharded model have different seeds. Use "
            "seed=None, or leave the model unwrapped to run a chain of its own on each rank."
        )
    entries, params = chain.store.unpack(), [p for p in params if not is_sharded(p)]
    actives = [entries[p].pop("active").cpu() if "active" in entries[p] else None for p in params]
    # Options may have been chosen from the weights, before the ranks shared those.
    options = [{k: g[k] for k in g if k not in ("params", "param_names")} for g in run.groups]
    origins = [{"mean": x.mean, "std": x.std, "trained": x.trained} for x in chain.specs.values()]
    sizes = run.rates.sizes
    message: list[Any] = [chain.seed, chain.switcher.state(), actives, options, origins, sizes]
    distributed.broadcast_object_list(message, group=ranks, group_src=0)
    chain.seed, switcher, actives, options, origins, sizes = message
    pairs = zip(chain.specs.items(), origins, strict=True)
    chain.specs = {p: dataclasses.replace(spec, **origin) for (p, spec), origin in pairs}
    run.rates.sizes = sizes
    chain.switcher.load(switcher)
    for group, theirs in zip(run.groups, options, strict=True):
        group.update(theirs)
    for parameter, active in zip(params, actives, strict=True):
        if active is not None:
            entries[parameter]["active"] = active.to(parameter.device)
