"""What a sampler tells of its masks: a table, and the same masks on a copy of the model."""

import textwrap
import warnings

import torch
from torch import Tensor, nn

from sparse_sgld._spec.tensors import Kind, are_measured

from .reports import overwritten
from .run import Run

MOST_NAMED = 3


def table(run: Run, model: nn.Module | None) -> str:
    chain = run.chain
    if chain.units is not None:
        return chain.units.structure.table(chain.units.on)
    named = () if model is None else model.named_parameters()
    names = chain.store.names | {parameter: name for name, parameter in named}
    counts = chain.store.counts()
    rows = [
        (names[p], counts[p], p.numel()) for p in chain.store.names if chain.store.is_counted(p)
    ]
    rows.append(("total", sum(row[1] for row in rows), chain.store.weights))
    width = max(len(name) for name, _, _ in [*rows, ("tensor", 0, 0)])
    lines = [f"{'tensor':<{width}} {'active':>11} {'size':>13} {'density':>8}"]
    lines += [
        f"{name:<{width}} {active:>11,} {size:>13,} {active / max(size, 1):>8.2%}"
        for name, active, size in rows
    ]
    if chain.store.costs is not None:
        lines.append(
            f"The active weights take {chain.switcher.density():.2%} of the multiply-adds."
        )
    notes = _assumptions(run, names), (overwritten(run) or "").replace("the", "The", 1)
    return "\n".join([*lines, *(line for note in notes for line in textwrap.wrap(note, 100))])


def _assumptions(run: Run, names: dict[Tensor, str]) -> str:
    """Say what the settings rest on that the sampler was not told."""
    specs = {p: spec for p, spec in run.chain.specs.items() if run.chain.store.is_counted(p)}

    def listed(params: list[Tensor]) -> str:
        more = f" and {len(params) - MOST_NAMED} more" if len(params) > MOST_NAMED else ""
        return "; ".join(names[p] for p in params[:MOST_NAMED]) + more or "none"

    guessed, text = [p for p, spec in specs.items() if spec.name is None], ""
    padded = [p for p in guessed if specs[p].padding is not None]
    if guessed and (are_measured(run.chain.specs) or padded):
        text = (
            f"The roles of {len(guessed)} tensors are assumed from their shapes and order: pass "
            "the model to have them read. Each vector goes with the matrix before it. "
            f"Embeddings: {listed([p for p in guessed if specs[p].kind is Kind.EMBEDDING])}. "
            f"With a padding row: {listed(padded)}. "
        )
    if are_measured(run.chain.specs) and not run.chain.is_finetuning:
        matrices = [p for p, spec in specs.items() if spec.is_matrix]
        trained = [p for p in matrices if specs[p].trained]
        fresh = [p for p in matrices if not specs[p].trained]
        which = f"all but {listed(fresh)}" if len(fresh) < len(trained) else listed(trained)
        if trained:
            text += f"These look pretrained: {which if fresh else 'all'}. "
            text += "Pass pretrained= to override."
    return text


@torch.no_grad()
def mask_copy(run: Run, copy: nn.Module, model: nn.Module) -> None:
    mine, theirs = list(model.parameters()), list(copy.parameters())
    if [p.shape for p in mine] != [p.shape for p in theirs]:
        raise ValueError("the copy's parameters differ from the model's: pass a deep copy of it")
    chain = run.chain
    if run.has_restarted or (run.cycles is not None and run.cycles.count > 1):
        warnings.warn(
            "the run has several cycles, and an average across them mixes unrelated networks. "
            "Pass cycles=1, or average their predictions with Posterior.",
            RuntimeWarning,
            stacklevel=4,
        )
    for parameter, average in zip(mine, theirs, strict=True):
        if parameter in chain.store.names:
            # Its zeros say what is off, since the model may have been restored from a checkpoint.
            is_centered = chain.store.is_centered(parameter)
            mask = (chain.store.mask(parameter) if is_centered else parameter != 0).to(
                average.device
            )
            average.copy_(average.where(mask, parameter.to(average)))
