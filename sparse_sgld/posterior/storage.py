"""The posterior's file format: flat tensors and a JSON header, as docs/formats.md describes."""

import json
import math
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld._files import PathLike, check_version, damaged
from sparse_sgld.likelihoods import Likelihood

from . import frozen
from .predictive import KINDS
from .samples import Sample, Shapes, Stored, check_architecture, shapes_of

FORMAT_VERSION = 3
KIND = "posterior"


def encode(
    samples: list[Sample],
    shapes: Shapes,
    collection: dict[str, Any],
    likelihood: Likelihood | None,
    left_out: frozen.Fingerprints,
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
    for name in (name for name in shapes if samples and name not in left_out):
        distinct: dict[Stored, int] = {}
        which = [distinct.setdefault(sample.tensors[name], len(distinct)) for sample in samples]
        indices = [stored.index for stored in distinct if stored.index is not None]
        tensors[f"which/{name}"] = torch.tensor(which, device="cpu")
        tensors[f"counts/{name}"] = torch.tensor(
            [len(stored.values) for stored in distinct], device="cpu"
        )
        tensors[f"values/{name}"] = torch.cat([stored.values for stored in distinct])
        tensors[f"index/{name}"] = torch.cat(
            [torch.zeros(0, dtype=torch.int32, device="cpu"), *indices]
        )
    header = {"format_version": FORMAT_VERSION, "shapes": shapes, "collection": collection}
    header |= {"likelihood": description(likelihood), "frozen": left_out}
    return {"header": json.dumps(header), "tensors": tensors}


def description(likelihood: Likelihood | None) -> dict[str, Any] | None:
    if likelihood is None:
        return None
    kind = next(name for name, kind in KINDS.items() if isinstance(likelihood, kind))
    return {"kind": kind, "arguments": likelihood.arguments()}


def decode(
    saved: dict[str, Any], model: nn.Module, likelihood: Likelihood | None, path: PathLike | None
) -> tuple[list[Sample], dict[str, Any], Likelihood | None]:
    """Return the samples, the collection settings and, unless one is given, the likelihood."""
    try:
        header, tensors = json.loads(saved["header"]), saved["tensors"]
        check_version(KIND, header["format_version"], FORMAT_VERSION)
        if likelihood is None and (stored := header.get("likelihood")):
            with torch.device("cpu"):
                likelihood = KINDS[stored["kind"]](**stored["arguments"])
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
            columns[name] = _column(name, tensors, math.prod(shapes[name]), len(chains))
        samples = [
            Sample({name: column[i] for name, column in columns.items()}, *facts)
            for i, facts in enumerate(zip(chains, steps, temperatures, strict=True))
        ]
        return samples, header["collection"], likelihood
    except (KeyError, TypeError, AttributeError, json.JSONDecodeError) as error:
        raise damaged(KIND, repr(error)) from error


def _column(name: str, tensors: dict[str, Tensor], size: int, samples: int) -> list[Stored]:
    """Return one tensor's value in every sample."""
    which, counts, values, index = (
        tensors[f"{part}/{name}"].cpu() for part in ("which", "counts", "values", "index")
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
    if len(index) and not 0 <= int(index.min()) <= int(index.max()) < size:
        raise damaged(KIND, f"an index of {name!r} is out of range (it has {size:,} weights)")
    distinct = []
    for piece, places in zip(
        values.split(counts.tolist()), index.split(listed.tolist()), strict=True
    ):
        if (places.diff() <= 0).any():
            raise damaged(KIND, f"an index of {name!r} is repeated or out of order")
        distinct.append(Stored(piece.clone(), places.clone() if len(piece) < size else None))
    return [distinct[i] for i in which.tolist()]
