"""The posterior's file format: flat tensors and a JSON header, as docs/formats.md describes."""

import json
import math
import re
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld._files import PathLike, check_version, damaged
from sparse_sgld.likelihoods import Likelihood, defines

from . import frozen
from .calibration import Calibration
from .changes import changes_in
from .linearization import Linearization
from .predictive import KINDS
from .samples import BITS, Change, Sample, Shapes, Stored, check_architecture, shapes_of

FORMAT_VERSION = 5
KIND = "posterior"
# A subclass that has one of these methods of its own cannot be rebuilt as one of ours.
READING = (
    "read",
    "log_density",
    "tempered_log_density",
    "probabilities",
    "entropy",
    "mean_and_log_std",
    "mean_and_spread",
    "cdf",
)
GAPS = torch.uint8, torch.int16, torch.int32  # between a change's positions: the first that fits
DTYPES = {x: str(x)[6:] for x in vars(torch).values() if isinstance(x, torch.dtype)}  # and names


def encode(
    samples: list[Sample],
    shapes: Shapes,
    collection: dict[str, Any],
    likelihood: Likelihood | None,
    left_out: frozen.Fingerprints,
    calibration: Calibration | None,
    linearization: Linearization | None,
) -> dict[str, Any]:
    """Return the header, and the tensors: a few for each parameter, however many the samples."""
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
        none = torch.zeros(0, dtype=torch.int32, device="cpu")
        if name in bases:
            gaps = torch.cat([none, *(x.diff(prepend=x.new_zeros(1)) for x in indices)])
            fitting = (kind for kind in GAPS if (gaps <= torch.iinfo(kind).max).all())
            tensors[f"gaps/{name}"] = gaps.to(next(fitting))
        else:
            tensors[f"index/{name}"] = torch.cat([none, *indices])
    header = {"format_version": FORMAT_VERSION, "shapes": shapes, "collection": collection}
    header |= {"likelihood": description(likelihood), "frozen": left_out}
    header["bases"] = {name: [f"{x.base:x}", DTYPES[x.dtype]] for name, x in bases.items()}
    header["signs"] = {name: f"{x.signs:x}" for name, x in bases.items() if x.signs is not None}
    if calibration is not None:
        header["calibration"], tensors["scores"] = calibration.to_file()
    if linearization is not None:
        header["linearization"], own = linearization.to_file()
        tensors |= own
    return {"header": json.dumps(header), "tensors": tensors}


def description(likelihood: Likelihood | None) -> dict[str, Any] | None:
    if likelihood is None:
        return None
    for name, kind in KINDS.items():
        is_same = not any(defines(likelihood, method, kind) for method in READING)
        if isinstance(likelihood, kind) and is_same:
            return {"kind": name, "arguments": likelihood.arguments()}
    return {"own": type(likelihood).__name__}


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
    if own and stored and "kind" in own and own != stored:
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
) -> tuple[
    list[Sample], dict[str, Any], Likelihood | None, Calibration | None, Linearization | None
]:
    """Return the samples, the collection settings, the likelihood, and what was fitted to them."""
    try:
        header, tensors = json.loads(saved["header"]), saved["tensors"]
        check_version(KIND, header["format_version"], FORMAT_VERSION)
        likelihood = _likelihood_for(header.get("likelihood"), likelihood)
        shapes = shapes_of(model, likelihood)
        check_architecture({name: tuple(s) for name, s in header["shapes"].items()}, shapes)
        chains, steps = tensors["chain"].tolist(), tensors["step"].tolist()
        known = tensors.get("temperatures", torch.full((len(steps), 2), -1.0, device="cpu"))
        if len(chains) != len(steps) or (steps and known.shape != (len(steps), 2)):
            raise damaged(KIND, "its lists of chains, steps and temperatures differ in length")
        temperatures = map(tuple, known.where(known >= 0, math.nan).tolist())
        body = frozen.restore(header.get("frozen", {}), model, path)
        columns = {name: [stored] * len(chains) for name, stored in body.items()}
        for name in (name for name in shapes if chains and name not in body):
            own = name, tensors, math.prod(shapes[name]), len(chains)
            base = header.get("bases", {}).get(name)
            signs = header.get("signs", {}).get(name)
            columns[name] = _column(*own, "index") if base is None else _changes(*own, signs, *base)
        samples = [
            Sample({name: column[i] for name, column in columns.items()}, *facts)
            for i, facts in enumerate(zip(chains, steps, temperatures, strict=True))
        ]
        calibration = header.get("calibration")
        calibration = calibration and Calibration.from_file(calibration, tensors["scores"])
        linear = header.get("linearization")
        linear = linear and Linearization.from_file(linear, tensors, samples)
        return samples, header["collection"], likelihood, calibration, linear
    except (KeyError, TypeError, AttributeError, json.JSONDecodeError) as error:
        raise damaged(KIND, repr(error)) from error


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
        column = _column(name, tensors, size, samples, "gaps")
    if column[0].values.dtype != nothing.dtype or not re.fullmatch(
        "[0-9a-f]+ [0-9a-f]*", f"{base} {signs or ''}"
    ):
        raise damaged(KIND, f"the changes of {name!r} do not fit their base")
    checksums = int(base, 16), dtype, int(signs, 16) if signs else None
    changes = {x: Change(x.values, x.index, *checksums) for x in column}
    return [changes[stored] for stored in column]


def _column(
    name: str, tensors: dict[str, Tensor], size: int, samples: int, form: str
) -> list[Stored]:
    """Return one tensor's value in every sample. Its positions have the `form` index or gaps."""
    which, counts, values, index = (
        tensors[f"{part}/{name}"].cpu() for part in ("which", "counts", "values", form)
    )
    listed = counts.where(counts < size, 0)
    if (
        (which.shape, counts.dim()) != ((samples,), 1)
        or any(part.is_floating_point() for part in (which, counts, index))
        or ((which < 0) | (which >= len(counts))).any()
        or ((counts < 0) | (counts > size)).any()
        or (values.shape, index.shape) != ((int(counts.sum()),), (int(listed.sum()),))
    ):
        raise damaged(KIND, f"the lengths recorded for {name!r} do not fit")
    if form == "gaps" and len(index):
        index = torch.cat([gaps.long().cumsum(0) for gaps in index.split(listed.tolist())])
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
