"""Keeping a frozen body out of the posterior's file, which holds a fingerprint in its place."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from sparse_sgld._files import PathLike, read_tensors, write_tensors

from .samples import Sample, Stored, tensors_of

KIND = "frozen body"
WORTH_A_FILE = 100_000  # weights

Fingerprints = dict[str, str]  # by the tensor's name


def body_of(samples: Sequence[Sample], model: nn.Module) -> dict[str, Tensor]:
    """Return the flat values of the frozen parameters that are the same, and whole, in all."""
    body = {}
    for name, parameter in model.named_parameters() if samples else ():
        first = samples[0].tensors[name]
        is_constant = not parameter.requires_grad and first.index is None and type(first) is Stored
        if is_constant and all(
            s.tensors[name] is first or s.tensors[name].equals(first) for s in samples
        ):
            body[name] = first.values
    return body


def fingerprint(values: Tensor) -> str:
    flat = values.detach().cpu().reshape(-1).contiguous()
    return hashlib.sha256(flat.view(torch.uint8).numpy().data).hexdigest()[:32]


def path_beside(path: PathLike, fingerprints: Fingerprints) -> Path:
    """Name the body's file by its content, so that posteriors in one folder can share it."""
    digest = hashlib.sha256(json.dumps(fingerprints, sort_keys=True).encode()).hexdigest()
    return Path(path).with_name(f"frozen-{digest[:16]}.safetensors")


def write_beside(path: PathLike, body: dict[str, Tensor], fingerprints: Fingerprints) -> None:
    if not (target := path_beside(path, fingerprints)).is_file():
        write_tensors(target, KIND, "{}", body)


def restore(
    fingerprints: Fingerprints, model: nn.Module, path: PathLike | None
) -> dict[str, Stored]:
    """Return the body from the model if it has it, or else from the file beside `path`."""
    live = tensors_of(model)
    body = {name: live[name].detach().to("cpu", copy=True).reshape(-1) for name in fingerprints}
    beside = None if path is None else path_beside(path, fingerprints)
    if _first_other(body, fingerprints) and beside is not None and beside.is_file():
        body = read_tensors(beside, KIND)[1]
    if name := _first_other(body, fingerprints):
        other_way = f", or put {beside.name} beside the file" if beside else ""
        raise ValueError(
            f"the frozen tensor {name!r} is not in the file, and the model's differs from the one "
            "that the samples were drawn with. Load the same pretrained weights into the model "
            f"first, in the same dtype{other_way}."
        )
    return {name: Stored(body[name], None) for name in fingerprints}


def _first_other(body: dict[str, Tensor], fingerprints: Fingerprints) -> str | None:
    others = (n for n, own in fingerprints.items() if n not in body or fingerprint(body[n]) != own)
    return next(others, None)
