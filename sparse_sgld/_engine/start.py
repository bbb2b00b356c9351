"""Which weights are active when a parameter joins the sampler."""

import sys
import warnings

import torch
from torch import Tensor

from .budget import Budget
from .chain import Chain
from .draws import MAX_TENSOR_SIZE
from .packs import Entry, Group, active_count, mask_of
from .store import name_of


def admit(chain: Chain, groups: list[Group], new: list[Group]) -> None:
    """Give the parameters of the `new` groups their first state, or refuse and change nothing."""
    entries = {}
    for group in new:
        for parameter in group["params"]:
            _check_parameter(groups, parameter)
            sparse = parameter.dim() >= 2 if group["sparse"] is None else group["sparse"]
            entries[parameter] = _first_entry(parameter, sparse, chain.settings.init)
    if chain.settings.init == "nonzero":
        for group in new:
            _refuse_hidden_zeros(group)
        _warn_if_nothing_is_zero(entries)
    known = chain.store.unpack()
    known.update(entries)
    try:
        chain.measure(groups)
        if chain.budget is not None:
            _check_budget(chain.budget, known, first=len(new) == len(groups))
    except ValueError:
        for parameter in entries:
            del known[parameter]
        chain.measure(groups[: -len(new)])
        raise
    if chain.budget is not None and sum(chain.store.counts().values()) > chain.budget.at(
        chain.steps
    ):
        _cut(chain.budget, chain.steps, known, entries)
    with torch.no_grad():
        for parameter, entry in entries.items():
            if "active" in entry:
                parameter.masked_fill_(~mask_of(parameter, entry), 0)


def _check_parameter(groups: list[Group], parameter: Tensor) -> None:
    sharding = sys.modules.get("torch.distributed.tensor")
    if (
        (sharding and isinstance(parameter, sharding.DTensor))
        or hasattr(parameter, "_fsdp_flattened")
        or hasattr(parameter, "_is_flat_param")
    ):
        problem = "is sharded (FSDP, FSDP2 or another DTensor): use DistributedDataParallel instead"
    elif torch.nn.parameter.is_lazy(parameter):
        raise ValueError("a lazy parameter has no shape yet: run one forward pass first")
    elif parameter.layout != torch.strided:
        problem = "is stored sparse: sample the dense model, and call to_sparse afterwards"
    elif parameter.is_complex():
        problem = "is complex: hold its real and imaginary parts as real parameters"
    elif parameter.numel() > MAX_TENSOR_SIZE:
        problem = f"has more than {MAX_TENSOR_SIZE:,} weights: split it into several tensors"
    else:
        return
    raise ValueError(f"SparseSGLD cannot sample {name_of(groups, parameter)}, which {problem}")


def _refuse_hidden_zeros(group: Group) -> None:
    """`torch.nn.utils.prune` keeps its zeros in a buffer, where an optimizer cannot see them."""
    for name in group.get("param_names", ()):
        if name.endswith("_orig"):
            raise ValueError(
                f'init="nonzero" cannot see the zeros of {name}, which a hook applies: call '
                "torch.nn.utils.prune.remove on its module first"
            )


def _warn_if_nothing_is_zero(entries: dict[Tensor, Entry]) -> None:
    sparse = [(parameter, entry) for parameter, entry in entries.items() if entry["sparse"]]
    if sparse and all(active_count(p, entry) == p.numel() for p, entry in sparse):
        warnings.warn(
            'init="nonzero" found no zero weight, so all start active. If the model was pruned '
            "with torch.nn.utils.prune, call prune.remove on its modules first.",
            RuntimeWarning,
            stacklevel=4,
        )


def _first_entry(parameter: Tensor, sparse: bool, init: str) -> Entry:
    entry: Entry = {"sparse": sparse}
    if sparse and init == "nonzero":
        entry["active"] = parameter.detach().reshape(-1).nonzero().view(-1)
    elif sparse and init == "empty" and parameter.requires_grad:
        entry["active"] = torch.zeros(0, dtype=torch.int64, device=parameter.device)
    return entry


def _frozen(entries: dict[Tensor, Entry]) -> int:
    return sum(
        active_count(p, e) for p, e in entries.items() if e["sparse"] and not p.requires_grad
    )


def _check_budget(budget: Budget, entries: dict[Tensor, Entry], first: bool) -> None:
    if budget.dense == budget.total:
        raise ValueError(
            f"density={budget.density} was given, but there is nothing to sparsify: by default "
            "only tensors of two or more dimensions are screened. Set sparse=True in a parameter "
            "group, or leave density unset."
        )
    frozen = _frozen(entries) if first else 0
    fixed = budget.dense + frozen
    if fixed >= budget.final and budget.density < 1:
        kinds, remedy = "dense", "set sparse=True for more parameter groups"
        if frozen:
            kinds, remedy = "dense and frozen", "leave frozen parameters out until they thaw"
        raise ValueError(
            f"density={budget.density} allows {budget.final:,} weights, but the {kinds} tensors "
            f"alone hold {fixed:,}. Choose density in ({fixed / budget.total:.4g}, 1], or {remedy}."
        )


def _cut(budget: Budget, step: int, known: dict[Tensor, Entry], new: dict[Tensor, Entry]) -> None:
    """Cut each new sparse tensor to its share of the budget, by magnitude."""
    moving = sum(p.numel() for p, entry in known.items() if entry["sparse"] and p.requires_grad)
    room = int(budget.room(step, _frozen(known), moving))
    cuttable = [p for p, entry in new.items() if entry["sparse"] and p.requires_grad and p.numel()]
    # Every tensor gets one weight before the rest is shared, so that no small layer starts empty.
    first = int(room >= len(cuttable))
    for parameter in cuttable:
        share = first + (room - first * len(cuttable)) * parameter.numel() // moving
        if share < active_count(parameter, new[parameter]):
            largest = parameter.detach().reshape(-1).abs().topk(share, sorted=False).indices
            new[parameter]["active"] = largest.sort().values
