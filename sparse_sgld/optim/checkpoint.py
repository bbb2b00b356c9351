"""The format of `SparseSGLD.state_dict`: torch's two keys, and a header under "sampler".

The state has two forms. The compact one holds entries. In the *shaped* one every tensor has its
parameter's shape and sharding, whatever the step, because `torch.distributed.checkpoint` loads
in place, into the state of a new sampler. For a centered tensor that would be many times the model,
so its entry is packed into bytes, which such a load replaces whole.
"""

import dataclasses
import json
import warnings
from copy import deepcopy
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._checks import check_integer
from sparse_sgld._files import check_version
from sparse_sgld._kernels.entries import (
    FIELDS,
    Entry,
    active_positions,
    is_sound,
    mask_of,
    spread_out,
    working_dtype,
)
from sparse_sgld.pruning import Units

from . import stored_run
from .chain import Chain
from .groups import Group, move_of, names_of, parameters_of
from .keywords import HONOURED, OF_FINETUNING, REFUSED, checked_group
from .roles import Roles
from .run import Run
from .settings import Settings
from .unit_switches import UnitSwitches

FORMAT_VERSION = 6


def header(run: Run, groups: list[Group]) -> dict[str, Any]:
    chain, settings = run.chain, dataclasses.asdict(run.chain.settings)
    del settings["counts_frozen"]  # which follows from the mode
    return {
        "format_version": FORMAT_VERSION,
        "settings": settings,
        "seed": chain.seed,
        "seed_is_shared": chain.seed_is_shared,
        "steps": chain.steps,
        **stored_run.header(run, groups),
        "fingerprints": [chain.centers.fingerprints.get(p) for p in parameters_of(groups)],
        **({} if chain.switches is None else {"units": chain.switches.state()}),
        "shapes": [[list(parameter.shape) for parameter in group["params"]] for group in groups],
    }


def write(run: Run, groups: list[Group], shaped: bool) -> dict[str, Any]:
    state: dict[int, Entry] = {}
    stored = stored_run.stored_groups(run, groups)
    for group in stored:
        first = len(state)
        for parameter in group["params"]:
            entry = run.chain.store.entry(parameter)
            state[len(state)] = _shaped(parameter, entry, group) if shaped else entry
        group["params"] = list(range(first, len(state)))
    head = header(run, groups)
    if shaped:  # get_state_dict passes on only torch's own two keys
        stored[0]["sampler"] = json.dumps(head)
        # A load in place asks for every key, and older formats lack these. The JSON has them.
        del head["mode"], head["plan"], head["roles"], head["padding"], head["fingerprints"]
        del head["settings"]["fall_delay"]
    return {"state": state, "param_groups": stored, "sampler": head}


def _shaped(parameter: Tensor, entry: Entry, group: Group) -> Entry:
    if "center" in entry:
        return _packed(parameter, entry)
    own, dtype = _shards.local(parameter), working_dtype(parameter)
    moment = group["precondition"]
    wanted = move_of(group).momentum > 0, moment, moment, dtype != parameter.dtype, False
    tensors = {"mask": mask_of(own, entry)}
    for name, is_wanted in zip(FIELDS, wanted, strict=True):
        if is_wanted and name in entry:
            tensors[name] = spread_out(entry[name].to(dtype), own.numel(), entry).view(own.shape)
        elif is_wanted:
            tensors[name] = own.new_zeros(own.shape, dtype=dtype)
    shaped = {name: _shards.like(parameter, tensor) for name, tensor in tensors.items()}
    return {"sparse": entry["sparse"], **shaped}


def _packed(parameter: Tensor, entry: Entry) -> Entry:
    """Return the entry of a whole parameter, as bytes. If that is sharded, every rank must call."""
    span, cpu = _shards.span_of(parameter), torch.device("cpu")
    own = {name: entry[name].cpu() for name in FIELDS if name in entry}
    own["active"] = active_positions(span.stop - span.start, entry, cpu) + span.start
    shards = _shards.gathered(own, _shards.ranks_of(parameter))
    whole = {name: torch.cat([shard[name] for shard in shards]) for name in own}
    return {"sparse": entry["sparse"], "packed": safetensors.torch.save(whole)}


def _unpacked(entry: Entry) -> Entry:
    if "packed" not in entry:
        return entry
    return {"sparse": entry["sparse"], **safetensors.torch.load(entry["packed"])}


def run_from(head: dict[str, Any], groups: list[Group], units: Units | None, roles: Roles) -> Run:
    """Return the run of a header and its stored groups, as yet without its parameters' state."""
    seed = check_integer("seed", head["seed"], 0)
    settings = dict(head["settings"])
    if head["format_version"] == 1:  # such a run goes on with the score that it began with
        settings["uses_relevance"] = False
    chain = Chain(Settings(**settings), seed, head["seed_is_shared"])
    chain.steps = check_integer("steps", head["steps"], 0)
    for parameter, found in zip(parameters_of(groups), head.get("fingerprints", ()), strict=False):
        if found is not None:
            chain.centers.fingerprints[parameter] = check_integer("a fingerprint", found, 0)
    if ("units" in head) != (units is not None):
        how = "with the same units=" if units is None else "without units="
        raise ValueError(
            f"only one of the checkpoint and this sampler has whole units: build the sampler {how}"
        )
    if units is not None:
        chain.switches = UnitSwitches(units)
        chain.switches.load(head["units"])
    run = Run(chain)
    stored_run.restore(run, head, groups, roles)
    return run


def migrated(group: Group, version: int) -> Group:
    """Return a stored group without the keys that had no effect in the release that wrote it."""
    ignored = (*HONOURED, *REFUSED) if version < 4 else ()
    ignored += OF_FINETUNING if version < 5 else ()
    return {key: value for key, value in group.items() if key != "sampler" and key not in ignored}


def _groups_in(saved: dict[str, Any]) -> list[Group]:
    return [migrated(group, _header_in(saved)["format_version"]) for group in saved["param_groups"]]


def _regrouped(saved: dict[str, Any], groups: list[Group]) -> list[Group]:
    """Return the sampler's tensors in the checkpoint's groups.

    Up to format 3, `auto` made a group for each tensor. Such a run goes on with those groups,
    which its scheduler's state also expects.
    """
    sizes = [len(stored["params"]) for stored in saved.get("param_groups", ())]
    if _header_in(saved)["format_version"] >= 4 or sizes != [1] * len(names_of(groups)):
        return groups
    return [
        {key: [group[key][index]] for key in ("params", "param_names") if key in group}
        for group in groups
        for index in range(len(group["params"]))
    ]


def _header_in(saved: dict[str, Any]) -> dict[str, Any]:
    head = saved.get("sampler")
    if saved.get("param_groups") and (text := saved["param_groups"][0].get("sampler")):
        whole, head = json.loads(text), head or {}
        head = whole | head | {"settings": whole.get("settings", {}) | head.get("settings", {})}
    if not isinstance(head, dict) or not isinstance(head.get("format_version"), int):
        raise ValueError(
            "this is not the state_dict of a SparseSGLD: it has no format version. To go on from "
            "another optimizer's run, load the model's weights alone."
        )
    check_version("checkpoint", head["format_version"], FORMAT_VERSION)
    return head


def read(saved: dict[str, Any], groups: list[Group], before: Run) -> tuple[Run, list[Group]]:
    """Return the run and the groups in a state dict, for the tensors in `groups`, or refuse it."""
    head, groups, entries, present = _header_in(saved), _regrouped(saved, groups), {}, before.chain
    try:
        _check_shapes(head["shapes"], groups)
        keys = [key for stored in _groups_in(saved) for key in stored["params"]]
        for stored in _groups_in(saved):
            checked_group(stored)
        groups = [
            {key: own[key] for key in ("param_names",) if key in own}
            | deepcopy(stored)
            | {"params": own["params"]}
            for own, stored in zip(groups, _groups_in(saved), strict=True)
        ]
        run = run_from(
            head, groups, present.switches.units if present.switches else None, before.roles
        )
        for parameter, key in zip(parameters_of(groups), keys, strict=True):
            # `torch.distributed.checkpoint` turns the numbers into text: all of them in
            # `dcp_to_torch_save`, and in a load in place those of all that is not a tensor.
            state = saved["state"].get(key, {}) | saved["state"].get(str(key), {})
            is_left_out = not (parameter.requires_grad or state or "sampler" in saved)
            if is_left_out and present.store.is_centered(parameter):
                entry = _unpacked(_packed(parameter, present.store.entry(parameter)))
            elif is_left_out:
                # set_state_dict leaves out frozen parameters, whose zeros have to speak for them.
                entry = {"sparse": present.store.is_sparse(parameter)}
                entry["mask"] = (parameter != 0) | (not entry["sparse"])
            else:
                entry = _unpacked(state)
            if not _is_sound(parameter, entry):
                raise ValueError(
                    f"the checkpoint's state for {names_of(groups)[parameter]} is damaged: its "
                    "positions or lengths do not fit. Load an earlier checkpoint."
                )
            entries[parameter] = _own_part(parameter, entry)
    except (KeyError, IndexError, TypeError, safetensors.SafetensorError) as error:
        raise ValueError(
            f"the checkpoint is damaged ({error!r}). Load an earlier checkpoint."
        ) from error
    run.chain.store.enter(entries)
    if run.chain.switches is not None and present.switches is not None:
        run.chain.switches.are_scheduled = present.switches.are_scheduled
    run.likelihood, run.of_model = before.likelihood, before.of_model
    _warn_of_overrides(before, run)
    return run, stored_run.live_groups(groups)


def _warn_of_overrides(before: Run, loaded: Run) -> None:
    """A script that resumes with more steps or more rows expects those to hold."""

    def arguments(run: Run) -> dict[str, Any]:
        settings, plan = run.chain.settings, run.plan
        planned = {"total_steps": plan and plan.total_steps, "cycles": plan and plan.count}
        return {"num_data": settings.num_data, "density": settings.density, **planned}

    given, stored = arguments(before), arguments(loaded)
    given["cycles"] = given["cycles"] if before.has_given_cycles else None
    if changed := [name for name, value in given.items() if value not in (None, stored[name])]:
        theirs, ours = (", ".join(f"{x}={each[x]}" for x in changed) for each in (stored, given))
        warnings.warn(
            f"the run goes on with the checkpoint's {theirs}, and not with this sampler's {ours}. "
            "To start a run with those, load the model's weights alone.",
            RuntimeWarning,
            stacklevel=4,
        )


def _own_part(parameter: Tensor, saved: Entry) -> Entry:
    """Return a copy of the entry for this rank's part of a parameter, from either form."""
    span, entry = _shards.span_of(parameter), {"sparse": saved["sparse"]}

    def part(tensor: Tensor) -> Tensor:
        if _shards.is_sharded(tensor) and _shards.is_sharded(parameter):
            return _shards.local(tensor).reshape(-1)
        return _shards.whole(tensor).reshape(-1)[span]

    if "mask" in saved:
        active = part(saved["mask"]).nonzero().view(-1)
        # A new sampler's fields are zeros, not worth a copy: accelerate reloads one as it wraps it.
        if any(part(saved[name]).any() for name in FIELDS if name in saved):
            entry.update({name: part(saved[name])[active] for name in FIELDS if name in saved})
        if len(active) < span.stop - span.start:
            entry["active"] = active
    else:
        slots = span
        if "active" in saved:
            slots = slice(*(int((saved["active"] < end).sum()) for end in (span.start, span.stop)))
            entry["active"] = saved["active"][slots] - span.start
        entry.update({name: saved[name][slots].clone() for name in FIELDS if name in saved})
    return {k: v.to(parameter.device) if torch.is_tensor(v) else v for k, v in entry.items()}


def _check_shapes(stored: list[list[list[int]]], groups: list[Group]) -> None:
    remedy = "Build the sampler on the same model, with the same parameter groups."
    theirs, ours = [len(shapes) for shapes in stored], [len(g["params"]) for g in groups]
    if theirs != ours:
        raise ValueError(
            f"the checkpoint is from another model: its groups hold {theirs} tensors, and this "
            f"sampler's hold {ours}. {remedy}"
        )
    for shapes, group in zip(stored, groups, strict=True):
        for shape, parameter in zip(shapes, group["params"], strict=True):
            if tuple(shape) != parameter.shape:
                raise ValueError(
                    f"the checkpoint is from another model: it has shape {tuple(shape)} for "
                    f"{names_of(groups)[parameter]}. {remedy}"
                )


def _is_sound(parameter: Tensor, entry: Entry) -> bool:
    if "mask" not in entry:
        return is_sound(parameter.numel(), entry)
    shapes = {getattr(value, "shape", None) for name, value in entry.items() if name != "sparse"}
    is_whole = isinstance(entry["sparse"], bool) and ("moment" in entry) == ("moment_mass" in entry)
    return is_whole and shapes == {parameter.shape}
