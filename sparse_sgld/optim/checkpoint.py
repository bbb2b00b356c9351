"""The format of `SparseSGLD.state_dict`: torch's two keys, and a header under "sampler".

The state has two forms. The compact one holds entries. In the *shaped* one every tensor has its
parameter's shape and sharding, whatever the step, because `torch.distributed.checkpoint` loads
in place, into the state of a new sampler. For a centered tensor that would be many times the model,
so its entry is packed into bytes, which such a load replaces whole.
"""

import json
import warnings
from copy import deepcopy
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from sparse_sgld import _shards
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
from sparse_sgld._migrations import sampler as migrations
from sparse_sgld._spec.groups import Group, momentum_of, names_of, parameters_of
from sparse_sgld._spec.options import checked_group

from . import header
from .run import Run


def write(run: Run, shaped: bool) -> dict[str, Any]:
    state: dict[int, Entry] = {}
    stored = header.stored_groups(run)
    for group in stored:
        first = len(state)
        for parameter in group["params"]:
            entry = run.chain.store.entry(parameter)
            state[len(state)] = _shaped(parameter, entry, group) if shaped else entry
        group["params"] = list(range(first, len(state)))
    head = header.header(run)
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
    wanted = momentum_of(group) > 0, moment, moment, dtype != parameter.dtype, False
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
    check_version("checkpoint", head["format_version"], header.FORMAT_VERSION)
    return head


def read(saved: dict[str, Any], before: Run) -> Run:
    """Return the run in a state dict, for the tensors of the run `before`, or refuse it."""
    head, entries, present = _header_in(saved), {}, before.chain
    try:
        head, stored = migrations.upgraded(head, saved["param_groups"])
        groups = migrations.regrouped(head, stored, before.groups)
        _check_shapes(head["shapes"], groups)
        for group in stored:
            checked_group(group)
            group.pop("sampler", None)
        groups = [
            {key: own[key] for key in ("param_names",) if key in own}
            | deepcopy(theirs)
            | {"params": own["params"]}
            for own, theirs in zip(groups, stored, strict=True)
        ]
        for parameter, key in zip(parameters_of(groups), parameters_of(stored), strict=True):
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
        units = present.units.units if present.units else None
        run = header.restored(head, groups, entries, units, present.specs)
    except (KeyError, IndexError, TypeError, safetensors.SafetensorError) as error:
        raise ValueError(
            f"the checkpoint is damaged ({error!r}). Load an earlier checkpoint."
        ) from error
    if run.chain.units and present.units:
        run.chain.units.are_scheduled = present.units.are_scheduled
    run.likelihood, run.of_model = before.likelihood, before.of_model
    _warn_of_overrides(before, run)
    return run


def _warn_of_overrides(before: Run, loaded: Run) -> None:
    """A script that resumes with more steps or more rows expects those to hold."""

    def arguments(run: Run) -> dict[str, Any]:
        settings, plan = run.chain.settings, run.cycles
        planned = {"total_steps": plan and plan.total_steps, "cycles": plan and plan.count}
        return {"num_data": settings.num_data, "density": settings.density, **planned}

    given, stored = arguments(before), arguments(loaded)
    given["cycles"] = given["cycles"] if before.cycles and before.cycles.is_count_given else None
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
