"""The posterior's file format: flat tensors and a JSON header, as docs/formats.md describes."""

import hashlib
import json
import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld._calling.inputs import Call
from sparse_sgld._files import PathLike, check_version, damaged, read_tensors, write_tensors
from sparse_sgld._migrations import posterior as migrations
from sparse_sgld._migrations.linearization import Linearization
from sparse_sgld._positions import as_gaps, from_gaps
from sparse_sgld.likelihoods import Likelihood

from .calibration import Calibration
from .changes import changes_in
from .doubt.moments import Gauge, Moments
from .reading import KINDS, description
from .sample_set import Samples
from .samples import BITS, Change, Sample, Stored, check_architecture, tensors_of

FORMAT_VERSION = 6
KIND, BODY = "posterior", "frozen body"
# The attributes of `Samples` that the header holds as they are.
FLAGS = (
    "output",
    "columns",
    "whole",
    "scores",
    "is_provisional",
    "is_noise_unused",
    "is_noise_measured",
)
WORTH_A_FILE = 100_000  # frozen weights
DTYPES = {x: str(x)[6:] for x in vars(torch).values() if isinstance(x, torch.dtype)}  # and names


Fingerprints = dict[str, str]  # of the frozen tensors that a file leaves out, by name


def write(path: PathLike, held: Samples, collection: dict[str, Any], frozen: bool | None) -> None:
    """Write a file. See `Posterior.save` for what `frozen` does with the frozen parameters."""
    body = {} if frozen else _frozen_body(held.items, held.model)
    if frozen is None and sum(map(len, body.values())) < WORTH_A_FILE:
        body = {}
    fingerprints = {name: _digest(values) for name, values in body.items()}
    if (
        frozen is None
        and body
        and not _is_whole(beside := _path_beside(path, fingerprints), fingerprints)
    ):
        write_tensors(beside, BODY, "{}", body)
    write_tensors(path, KIND, **encode(held, collection, fingerprints))


def encode(held: Samples, collection: dict[str, Any], left_out: Fingerprints) -> dict[str, Any]:
    """Return the header, and the tensors: a few for each parameter, however many the samples."""
    samples, shapes = held.items, held.shapes
    tensors = {
        "chain": torch.tensor(
            [sample.chain for sample in samples], dtype=torch.int64, device="cpu"
        ),
        "step": torch.tensor([sample.step for sample in samples], dtype=torch.int64, device="cpu"),
        # A negative one is unknown: NaN would not equal itself in a comparison of checkpoints.
        "temperatures": torch.tensor(
            [sample.temperatures for sample in samples], dtype=torch.float64, device="cpu"
        ).nan_to_num(-1),
    }
    bases = changes_in(samples[0]) if samples else {}
    for name in (name for name in shapes if samples and name not in left_out):
        if name in bases and not any(len(sample.tensors[name].values) for sample in samples):
            continue
        distinct: dict[Stored, int] = {}
        which = [distinct.setdefault(sample.tensors[name], len(distinct)) for sample in samples]
        indices = [stored.index for stored in distinct if stored.index is not None]
        tensors[f"which/{name}"] = torch.tensor(which, device="cpu")
        tensors[f"counts/{name}"] = torch.tensor(
            [len(stored.values) for stored in distinct], device="cpu"
        )
        tensors[f"values/{name}"] = torch.cat([stored.values for stored in distinct])
        # The versions' positions are counted on, as if they were laid end to end.
        size, none = math.prod(shapes[name]), torch.zeros(0, dtype=torch.int64, device="cpu")
        positions = torch.cat([none, *(x.long() + size * i for i, x in enumerate(indices))])
        tensors[f"positions/{name}"] = as_gaps(positions)
    header: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "shapes": shapes,
        "collection": collection,
    }
    header |= {"likelihood": description(held.likelihood), "frozen": left_out}
    header["bases"] = {name: [f"{x.base:x}", DTYPES[x.dtype]] for name, x in bases.items()}
    header["signs"] = {name: f"{x.signs:x}" for name, x in bases.items() if x.signs is not None}
    header |= {name: getattr(held, name) for name in FLAGS}
    header["moments"] = []
    for place in held.carriers():
        for key, moments in (samples[place].moments or {}).items():
            prefix = f"moments/{len(header['moments'])}/"
            header["moments"].append([place, key, moments.layers, moments.has_channels_first])
            tensors |= {prefix + name: x.clone() for name, x in moments.tensors.items()}
    if held.calibration is not None:
        header["calibration"], own = held.calibration.to_file()
        tensors |= own
    if held.linearization is not None:
        header["linearization"], own = held.linearization.to_file()
        tensors |= own
    return {"header": json.dumps(header), "tensors": tensors}


def _likelihood_for(stored: dict[str, Any] | None, given: Likelihood | None) -> Likelihood | None:
    if stored and "own" in stored and type(given).__name__ != stored["own"]:
        raise ValueError(
            f"the samples were drawn with a likelihood of the class {stored['own']!r}, and a file "
            "holds no code: pass an instance of that class as likelihood"
        )
    own = description(given)
    if own and stored and "kind" in stored and own.get("kind", stored["kind"]) != stored["kind"]:
        raise ValueError(
            f"the samples were drawn with the likelihood {stored['kind']}, and {own['kind']} was "
            "given: leave likelihood out, or give the same kind"
        )
    if (
        own
        and stored
        and "kind" in own
        and "targets" in stored["arguments"].keys() - own["arguments"]
    ):
        given = None  # `sample` gave each target its own noise
    elif own and stored and "kind" in own and own != stored:
        warnings.warn(
            f"the samples were drawn with the arguments {stored['arguments']}, and are read with "
            f"the likelihood {given}",
            RuntimeWarning,
            stacklevel=5,
        )
    if given is not None or not stored:
        return given
    with torch.device("cpu"):
        return KINDS[stored["kind"]](**stored["arguments"])


def decode(
    saved: dict[str, Any], model: nn.Module, likelihood: Likelihood | None, path: PathLike | None
) -> tuple[Samples, dict[str, Any]]:
    """Return the samples with what was fitted to them, and the settings of their collection."""
    try:
        header = json.loads(saved["header"])
        check_version(KIND, header["format_version"], FORMAT_VERSION)
        header, tensors = migrations.upgraded(header, saved["tensors"])
        held = Samples(model, _likelihood_for(header["likelihood"], likelihood))
        shapes = held.shapes
        check_architecture({name: tuple(s) for name, s in header["shapes"].items()}, shapes)
        chains, steps = tensors["chain"].tolist(), tensors["step"].tolist()
        known = tensors["temperatures"]
        if len(chains) != len(steps) or (steps and known.shape != (len(steps), 2)):
            raise damaged(KIND, "its lists of chains, steps and temperatures differ in length")
        temperatures = map(tuple, known.where(known >= 0, math.nan).tolist())
        body = _restore_body(header["frozen"], model, path)
        columns = {name: [stored] * len(chains) for name, stored in body.items()}
        for name in (name for name in shapes if chains and name not in body):
            own = name, tensors, math.prod(shapes[name]), len(chains)
            base, signs = header["bases"].get(name), header["signs"].get(name)
            columns[name] = _column(*own) if base is None else _changes(*own, signs, *base)
        held.items = [
            Sample({name: column[i] for name, column in columns.items()}, *facts)
            for i, facts in enumerate(zip(chains, steps, temperatures, strict=True))
        ]
        vars(held).update({name: header[name] for name in FLAGS})
        for number, (place, key, layers, has_channels_first) in enumerate(header["moments"]):
            prefix, sample = f"moments/{number}/", held.items[place]
            found = {
                x.removeprefix(prefix): tensors[x].cpu() for x in tensors if x.startswith(prefix)
            }
            moments = _checked(Moments(tuple(layers), bool(has_channels_first), found), model)
            held.items[place] = replace(sample, moments=(sample.moments or {}) | {key: moments})
        if fitted := header.get("calibration"):
            held.calibration = Calibration.from_file(fitted, tensors)
        if fitted := header.get("linearization"):
            held.linearization = Linearization.from_file(fitted, tensors, held.items)
        return held, header["collection"]
    except (LookupError, TypeError, AttributeError, json.JSONDecodeError) as error:
        raise damaged(KIND, repr(error)) from error


def _checked(moments: Moments, model: nn.Module) -> Moments:
    """Try the moments on a row of zeros. A layer that the model lacks raises `AttributeError`."""
    inputs = {x: 0 * moments.tensors[f"mean{i}"][None] for i, x in enumerate(moments.layers)}
    try:
        doubt = Gauge(moments)(inputs, None, 1, Call((), {}))
    except (RuntimeError, ValueError) as error:
        raise damaged(KIND, f"its moments do not fit each other ({error})") from error
    if not (doubt.score.isfinite().all() and [*map(model.get_submodule, moments.layers)]):
        raise damaged(KIND, "its moments are not finite")
    return moments


def _changes(
    name: str,
    tensors: dict[str, Tensor],
    size: int,
    samples: int,
    signs: str | None,
    base: str,
    dtype_name: str,
) -> list[Stored]:
    dtype = {text: kind for kind, text in DTYPES.items()}[dtype_name]
    nothing = torch.zeros(0, dtype=BITS[dtype.itemsize], device="cpu")
    column = [Stored(nothing, nothing.int())] * samples
    if f"values/{name}" in tensors or f"which/{name}" in tensors:
        column = _column(name, tensors, size, samples)
    if column[0].values.dtype != nothing.dtype or not re.fullmatch(
        "[0-9a-f]+ [0-9a-f]*", f"{base} {signs or ''}"
    ):
        raise damaged(KIND, f"the changes of {name!r} do not fit their base")
    checksums = int(base, 16), dtype, int(signs, 16) if signs else None
    changes = {x: Change(x.values, x.index, *checksums) for x in column}
    return [changes[stored] for stored in column]


def _column(name: str, tensors: dict[str, Tensor], size: int, samples: int) -> list[Stored]:
    """Return one tensor's value in every sample."""
    which, counts, values = (tensors[f"{x}/{name}"].cpu() for x in ("which", "counts", "values"))
    gaps = tensors.get(f"positions/{name}")
    index = migrations.index_in(tensors, name, size) if gaps is None else from_gaps(gaps.cpu())
    listed = counts.where(counts < size, 0)
    if (
        (which.shape, counts.dim()) != ((samples,), 1)
        or any(part.is_floating_point() for part in (which, counts, index))
        or ((which < 0) | (which >= len(counts))).any()
        or ((counts < 0) | (counts > size)).any()
        or (values.shape, index.shape) != ((int(counts.sum()),), (int(listed.sum()),))
    ):
        raise damaged(KIND, f"the lengths recorded for {name!r} do not fit")
    if gaps is not None:
        index = index - size * ((counts < size).cumsum(0) - 1).repeat_interleave(listed)
    if len(index) and not 0 <= int(index.min()) <= int(index.max()) < size:
        raise damaged(KIND, f"an index of {name!r} is out of range (it has {size:,} weights)")
    distinct = []
    for piece, places in zip(
        values.split(counts.tolist()), index.split(listed.tolist()), strict=True
    ):
        if (places.diff() <= 0).any():
            raise damaged(KIND, f"an index of {name!r} is repeated or out of order")
        own = places.to(torch.int32, copy=True)
        distinct.append(Stored(piece.clone(), own if len(piece) < size else None))
    return [distinct[i] for i in which.tolist()]


def _frozen_body(samples: Sequence[Sample], model: nn.Module) -> dict[str, Tensor]:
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


def _digest(values: Tensor) -> str:
    flat = values.detach().cpu().reshape(-1).contiguous()
    return hashlib.sha256(flat.view(torch.uint8).numpy().data).hexdigest()[:32]


def _path_beside(path: PathLike, fingerprints: Fingerprints) -> Path:
    """Name the body's file by its content, so that posteriors in one folder can share it."""
    digest = hashlib.sha256(json.dumps(fingerprints, sort_keys=True).encode()).hexdigest()
    return Path(path).with_name(f"frozen-{digest[:16]}.safetensors")


def _is_whole(path: Path, fingerprints: Fingerprints) -> bool:
    try:
        return _first_other(read_tensors(path, BODY)[1], fingerprints) is None
    except (OSError, ValueError):
        return False


def _restore_body(
    fingerprints: Fingerprints, model: nn.Module, path: PathLike | None
) -> dict[str, Stored]:
    """Return the body from the model if it has it, or else from the file beside `path`."""
    live = tensors_of(model)
    body = {name: live[name].detach().to("cpu", copy=True).reshape(-1) for name in fingerprints}
    beside = None if path is None else _path_beside(path, fingerprints)
    if _first_other(body, fingerprints) and beside is not None and beside.is_file():
        body = read_tensors(beside, BODY)[1]
    if name := _first_other(body, fingerprints):
        other_way = f", or put {beside.name} beside the file" if beside else ""
        raise ValueError(
            f"the frozen tensor {name!r} is not in the file, and the model's differs from the one "
            "that the samples were drawn with. Load the same pretrained weights into the model "
            f"first, in the same dtype{other_way}."
        )
    return {name: Stored(body[name], None) for name in fingerprints}


def _first_other(body: dict[str, Tensor], fingerprints: Fingerprints) -> str | None:
    others = (n for n, own in fingerprints.items() if n not in body or _digest(body[n]) != own)
    return next(others, None)
