"""The format of `SparseSGLD.state_dict`: torch's two keys, and a header under "sampler"."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from .._checks import check_integer
from .chain import Chain
from .packs import FIELDS, Entry, Group, active_count
from .settings import Settings, checked_group
from .store import name_of

FORMAT_VERSION = 2


def header(chain: Chain, groups: list[Group]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "settings": dataclasses.asdict(chain.settings),
        "seed": chain.seed,
        "seed_is_shared": chain.seed_is_shared,
        "steps": chain.steps,
        "shapes": _shapes(groups),
    }


def chain_from(head: dict[str, Any]) -> Chain:
    """Return the chain that a header describes, as yet without its parameters."""
    seed = check_integer("seed", head["seed"], 0)
    settings = dict(head["settings"])
    if head["format_version"] == 1:  # such a run goes on with the score that it began with
        settings["uses_relevance"] = False
    chain = Chain(Settings(**settings), seed, head["seed_is_shared"])
    chain.steps = check_integer("steps", head["steps"], 0)
    return chain


def read(saved: dict[str, Any], groups: list[Group]) -> Chain:
    """Return the chain in a state dict for the parameters in `groups`, or say why it is unfit."""
    head = saved.get("sampler")
    if not isinstance(head, dict) or not isinstance(head.get("format_version"), int):
        raise ValueError(
            "this is not the state_dict of a SparseSGLD: it has no format version. To go on from "
            "another optimizer's run, load the model's weights alone."
        )
    if head["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"the checkpoint has format version {head['format_version']}, and this release reads "
            f"up to {FORMAT_VERSION}: upgrade sparse_sgld"
        )
    try:
        _check_shapes(head["shapes"], groups)
        chain = chain_from(head)
        for group, stored in zip(groups, saved["param_groups"], strict=True):
            checked_group(stored)
            for parameter, key in zip(group["params"], stored["params"], strict=True):
                entry = saved["state"][key]
                if not _is_sound(parameter, entry):
                    raise ValueError(
                        f"the checkpoint's state for {name_of(groups, parameter)} is damaged: its "
                        "positions or lengths do not fit. Load an earlier checkpoint."
                    )
                chain.store.entries[parameter] = {
                    name: value.to(parameter.device, copy=True) if torch.is_tensor(value) else value
                    for name, value in entry.items()
                }
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"the checkpoint is damaged ({error!r}). Load an earlier checkpoint."
        ) from error
    chain.measure(groups)
    return chain


def _shapes(groups: list[Group]) -> list[list[list[int]]]:
    return [[list(parameter.shape) for parameter in group["params"]] for group in groups]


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
                    f"{name_of(groups, parameter)}. {remedy}"
                )


def _is_sound(parameter: Tensor, entry: Entry) -> bool:
    if not isinstance(entry["sparse"], bool) or ("moment" in entry) != ("moment_mass" in entry):
        return False
    if not all(torch.is_tensor(value) for name, value in entry.items() if name != "sparse"):
        return False
    if "active" in entry:
        active = entry["active"]
        if active.dtype != torch.int64 or active.dim() != 1:
            return False
        fenced = torch.cat(
            [active.new_tensor([-1]), active, active.new_tensor([parameter.numel()])]
        )
        if (fenced.diff() <= 0).any():
            return False
    count = active_count(parameter, entry)
    return all(entry[name].shape == (count,) for name in FIELDS if name in entry)
