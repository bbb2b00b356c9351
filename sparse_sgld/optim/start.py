"""Which weights are active when a parameter joins the sampler."""

import math
import operator
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._kernels.entries import Entry, mask_of
from sparse_sgld._rules.budget import Budget
from sparse_sgld._rules.draws import MAX_TENSOR_SIZE
from sparse_sgld._rules.screening import room

from . import recommended, warming
from .centers import centered_now
from .chain import Chain
from .groups import Group, are_centered, each_of, names_of, parameters_of
from .recipe import RECIPE
from .run import Run


def join(run: Run, defaults: dict[str, Any], groups: list[Group], new: list[Group]) -> None:
    """Settle the options that the `new` groups leave open, and start their tensors."""
    names = names_of(groups, {p: role.name for p, role in run.of_model.items()})
    for parameter in parameters_of(new):
        check_parameter(parameter, names[parameter])
    run.admit(groups)
    are_recommended = [run.step_sizes[p].is_recommended for p in parameters_of(new)]
    recommends = run.has_total_steps or any(are_recommended)
    is_open = all(are_recommended) and len(new) == len(groups) and all(map(_is_open, new))
    if defaults["temperature"] is None:
        defaults["temperature"] = recommended.temperature(run, groups) if recommends else 1.0
    for group in new:
        if group["temperature"] is None:
            group["temperature"] = defaults["temperature"]
        if not recommends and group["slab_precision"] is None and "weight_decay" not in group:
            group["slab_precision"] = 1.0
    if recommends:
        recommended.fill_in(run, groups, new)
    if is_open and not run.chain.switches and defaults["temperature"] == RECIPE.cold_temperature:
        warming.watch_if_suited(run, groups)
    elif run.errors is not None:
        run.errors.are_watched = False
    _add_groups(run, groups, new)


def _is_open(group: Group) -> bool:
    """Say whether a group's temperature and prior are left to be chosen."""
    is_given = group["temperature"] is not None or group["slab_precision"] is not None
    return not is_given and "weight_decay" not in group


def _add_groups(run: Run, groups: list[Group], new: list[Group]) -> None:
    """Give the parameters of the `new` groups their first state, or refuse and change nothing."""
    chain, names = run.chain, _names(run, groups)
    entries, store, first = {}, chain.store, len(new) == len(groups)
    if chain.switches is not None:
        if any(any(are_centered(group)) for group in new):
            raise ValueError(
                'units are switched off by zeroing them, which prior_center="initial" never does: '
                "give one of the two"
            )
        chain.switches.check(
            chain.settings, set(names), any(any(each_of(g, "sparse")) for g in groups)
        )
    for group in new:
        for parameter, *asked in _tensors_of(group):
            entries[parameter] = _first_entry(chain, parameter, chain.settings.init, *asked)
            if run.roles[parameter].is_direction:
                _warn_of_weight_norm(names[parameter], entries[parameter])
            if chain.settings.init == "nonzero":
                _refuse_hidden_zeros(names[parameter])
    store.enter(entries)
    take_parameters(run, groups)
    try:
        if chain.budget is not None:
            _check_budget(chain.budget, _frozen(chain) if first else 0, chain.has_centers)
    except ValueError:
        for parameter in entries:
            del store.entries[parameter]
        take_parameters(run, groups[: -len(new)])
        raise
    if chain.switches is not None:
        if first:
            chain.switches.start(chain.settings, store)
        return
    if chain.settings.init == "nonzero":
        counts = store.counts()
        _warn_if_nothing_is_zero({p: counts[p] for p in entries if entries[p]["sparse"]})
    # Or the network would fill up, only to be thinned again.
    if first and (chain.settings.init == "nonzero" or chain.has_centers):
        chain.settings.fall_from = chain.density()
    _fit_budget(chain, entries)


def _names(run: Run, groups: list[Group]) -> dict[Tensor, str]:
    return names_of(groups, {parameter: role.name for parameter, role in run.roles.items()})


def take_parameters(run: Run, groups: list[Group]) -> None:
    """Tell the run which parameters it has. Each must already have its state."""
    run.admit(groups)
    run.chain.store.unpack()
    run.chain.store.names = _names(run, groups)
    run.chain.measure()


def follow(run: Run, groups: list[Group]) -> None:
    """Start anew any parameter whose state was deleted, or that took another's place in a group.

    After the first step, its zeros are taken to be its inactive weights.
    """
    chain, params, store = run.chain, list(parameters_of(groups)), run.chain.store
    are_same = len(params) == len(store.names) and all(map(operator.is_, params, store.names))
    if are_same and all(map(store.has_state, params)):
        return
    entries, names, init = {}, names_of(groups), "nonzero" if chain.steps else chain.settings.init
    for group in groups:
        for parameter, *asked in _tensors_of(group):
            if not store.has_state(parameter):
                check_parameter(parameter, names[parameter])
                entries[parameter] = _first_entry(chain, parameter, init, *asked)
                chain.centers.fingerprints.pop(parameter, None)
    store.enter(entries)
    take_parameters(run, groups)
    if chain.switches is not None:
        chain.switches.set(chain.switches.on, store, set(entries))
    else:
        _fit_budget(chain, entries)


@torch.no_grad()
def _fit_budget(chain: Chain, new: dict[Tensor, Entry]) -> None:
    """Cut the new tensors if the budget is exceeded, and zero their inactive weights."""
    store, budget = chain.store, chain.budget
    if budget is not None and chain.active() > budget.at(chain.steps):
        store.enter(_cut(budget, chain, new))
    for parameter in new:
        if "active" in (entry := store.entries[parameter]) and "center" not in entry:
            own = _shards.local(parameter)
            own.masked_fill_(~mask_of(own, entry), 0)


def check_parameter(parameter: Tensor, name: str) -> None:
    if torch.nn.parameter.is_lazy(parameter):
        raise ValueError("a lazy parameter has no shape yet: run one forward pass first")
    problem = _shards.problem_with(parameter)
    if parameter.layout != torch.strided:
        problem = "is stored sparse: sample the dense model, and call to_sparse afterwards"
    elif parameter.is_complex():
        problem = "is complex: hold its real and imaginary parts as real parameters"
    elif parameter.requires_grad and parameter.element_size() < 2:
        problem = "has 8 bits a weight: sample it in 16 bits or more"
    elif parameter.numel() > MAX_TENSOR_SIZE:
        problem = f"has more than {MAX_TENSOR_SIZE:,} weights: split it into several tensors"
    if problem:
        raise ValueError(f"SparseSGLD cannot sample {name}, which {problem}")


def _warn_of_weight_norm(name: str, entry: Entry) -> None:
    if entry["sparse"] and "center" not in entry:
        warnings.warn(
            f"{name} seems to be divided by its norm (weight_norm), which gives NaN once a row "
            "has no active weight. Give it a group with sparse=False, or remove the norm.",
            RuntimeWarning,
            stacklevel=5,
        )


def _refuse_hidden_zeros(name: str) -> None:
    """`torch.nn.utils.prune` keeps its zeros in a buffer, where an optimizer cannot see them."""
    if name.endswith("_orig"):
        raise ValueError(
            f'init="nonzero" cannot see the zeros of {name}, which a hook applies: call '
            "torch.nn.utils.prune.remove on its module first"
        )


def _warn_if_nothing_is_zero(counts: dict[Tensor, int]) -> None:
    if counts and all(count == parameter.numel() for parameter, count in counts.items()):
        warnings.warn(
            'init="nonzero" found no zero weight, so all start active. If the model was pruned '
            "with torch.nn.utils.prune, call prune.remove on its modules first.",
            RuntimeWarning,
            stacklevel=5,
        )


def _tensors_of(group: Group) -> Iterator[tuple[Any, ...]]:
    return zip(group["params"], each_of(group, "sparse"), are_centered(group), strict=True)


def _first_entry(
    chain: Chain, parameter: Tensor, init: str, asked: bool | None, centered: bool
) -> Entry:
    usually = parameter.dim() >= 2 and chain.switches is None
    sparse = usually if asked is None else asked
    entry: Entry = {"sparse": sparse}
    if centered:
        # No weight has changed yet, so a budget has nothing to thin, and starts out empty.
        is_full = init == "full" and chain.settings.density in (None, 1) and parameter.requires_grad
        if sparse and not is_full:
            entry["active"] = torch.zeros(0, dtype=torch.int64, device=parameter.device)
        return centered_now(parameter, entry)
    if sparse and init == "nonzero":
        entry["active"] = (_shards.local(parameter) != 0).reshape(-1).nonzero().view(-1)
    elif sparse and init == "empty" and parameter.requires_grad:
        entry["active"] = torch.zeros(0, dtype=torch.int64, device=parameter.device)
    return entry


def _frozen(chain: Chain) -> int:
    """Return the active weights that frozen sparse tensors take from the budget."""
    counts = chain.store.counts().items() if chain.settings.counts_frozen else ()
    return sum(count for p, count in counts if chain.store.is_sparse(p) and not p.requires_grad)


def _check_budget(budget: Budget, frozen: int, has_centers: bool) -> None:
    if budget.dense == budget.total and budget.density < 1:
        raise ValueError(
            f"density={budget.density} was given, but there is nothing to sparsify: by default "
            "only tensors of two or more dimensions are screened. Set sparse=True in a parameter "
            "group, or leave density unset."
        )
    fixed = budget.dense + frozen
    if fixed >= budget.final and budget.density < 1:
        kinds, remedy = "dense", "Set sparse=True for more parameter groups"
        if has_centers:
            kinds, remedy = "new and dense", "Give the large ones a group with sparse=True"
        elif frozen:
            kinds = "dense and frozen"
            remedy = (
                "Give the sampler total_steps, under which frozen weights count in no budget, or "
                "leave frozen parameters out until they thaw"
            )
        if (least := math.ceil(1000 * (fixed + 1) / budget.total) / 1000) < 0.95:
            remedy += f", or choose a density above {least}"
        raise ValueError(
            f"density={budget.density} allows {budget.final:,} weights, but the {kinds} tensors "
            f"alone hold {fixed:,}. {remedy}."
        )


def _cut(budget: Budget, chain: Chain, new: dict[Tensor, Entry]) -> dict[Tensor, Entry]:
    """Return the entries that cut each new sparse tensor to its share of the budget."""
    store = chain.store
    counts, cut = store.counts(), {}
    moving = sum(p.numel() for p in counts if store.is_sparse(p) and p.requires_grad)
    terms = torch.tensor([*budget.terms(chain.steps, moving), _frozen(chain)], device="cpu")
    left = int(room(*terms))
    thinned = (p for p, entry in new.items() if entry["sparse"] and "center" not in entry)
    cuttable = [p for p in thinned if p.requires_grad and p.numel()]
    # Every tensor gets one weight before the rest is shared, so that no small layer starts empty.
    first = int(left >= len(cuttable))
    for parameter in cuttable:
        share = first + (left - first * len(cuttable)) * parameter.numel() // moving
        if share < counts[parameter]:
            active = _largest(_shards.whole(parameter.detach()).reshape(-1).abs(), max(share, 0))
            cut[parameter] = {"sparse": True, "active": _shards.own_positions(parameter, active)}
    return cut


def _largest(values: Tensor, count: int) -> Tensor:
    """Return the increasing positions of the largest values. Ties go by position on any device."""
    least = values.topk(max(count, 1), sorted=False).values.min()
    above, level = values > least, values == least
    kept = above | (level & (level.cumsum(0) <= count - above.sum()))
    return torch.searchsorted(kept.cumsum(0), torch.arange(1, count + 1, device=values.device))
