"""What a sampler tells of its masks: a table, and the same masks on a copy of the model."""

import warnings

import torch
from torch import Tensor, nn

from .chain import Chain


def table(chain: Chain, model: nn.Module | None) -> str:
    if chain.switches is not None:
        return chain.switches.structure.table(chain.switches.on)
    named = () if model is None else model.named_parameters()
    names: dict[Tensor, str] = {parameter: name for name, parameter in named}
    counts = chain.store.counts()
    counted = [(p, own) for p, own in chain.store.names.items() if chain.is_counted(p)]
    rows = [(names.get(p, own), counts[p], p.numel()) for p, own in counted]
    rows.append(("total", chain.active(), chain.total))
    width = max(len(name) for name, _, _ in [*rows, ("tensor", 0, 0)])
    lines = [f"{'tensor':<{width}} {'active':>11} {'size':>13} {'density':>8}"]
    lines += [
        f"{name:<{width}} {active:>11,} {size:>13,} {active / max(size, 1):>8.2%}"
        for name, active, size in rows
    ]
    return "\n".join(lines)


@torch.no_grad()
def mask_copy(chain: Chain, copy: nn.Module, model: nn.Module) -> None:
    mine, theirs = list(model.parameters()), list(copy.parameters())
    if [p.shape for p in mine] != [p.shape for p in theirs]:
        raise ValueError("the copy's parameters differ from the model's: pass a deep copy of it")
    has_cycles = chain.plan.cycles.count > 1 if chain.plan else chain.settings.fall_step
    if has_cycles:
        warnings.warn(
            "the run has several cycles, and an average across them mixes unrelated networks. "
            "Pass cycles=1, or average their predictions with Posterior.",
            RuntimeWarning,
            stacklevel=4,
        )
    for parameter, average in zip(mine, theirs, strict=True):
        if parameter in chain.store.names:
            mask = chain.store.mask(parameter).to(average.device)
            average.copy_(average.where(mask, parameter.to(average)))
