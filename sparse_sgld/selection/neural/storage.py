"""The estimators' file: a posterior file's tensors, more arrays and a JSON header."""

import json
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy import ndarray

from sparse_sgld._files import PathLike, check_version, read_tensors, write_tensors

FORMAT_VERSION = 2
KIND, _POSTERIOR = "estimator", "posterior/"


class Contents(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, ndarray]
    posterior: dict[str, Any]  # its `state_dict`


def write(path: PathLike, contents: Contents) -> None:
    header, arrays, posterior = contents
    header = {"format_version": FORMAT_VERSION, **header, "posterior": posterior["header"]}
    tensors = {_POSTERIOR + name: tensor for name, tensor in posterior["tensors"].items()}
    tensors |= {
        name: torch.from_numpy(np.array(array, order="C")) for name, array in arrays.items()
    }
    write_tensors(path, KIND, json.dumps(header, default=_plain), tensors)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | ndarray) and value.dtype.kind in "biufU":
        return value.tolist()
    raise ValueError(
        f"the label {value!r} cannot be saved: make classes and levels text, numbers or intervals"
    )


def read(path: PathLike) -> Contents:
    text, tensors = read_tensors(path, KIND)
    header, names = json.loads(text), list(tensors)
    check_version(KIND, header["format_version"], FORMAT_VERSION)
    its = {n.removeprefix(_POSTERIOR): tensors.pop(n) for n in names if n.startswith(_POSTERIOR)}
    arrays = {name: tensor.numpy().copy() for name, tensor in tensors.items()}
    return Contents(header, arrays, {"header": header["posterior"], "tensors": its})


def levels_as_json(levels: pd.Index) -> Any:
    if isinstance(levels, pd.IntervalIndex):
        return {
            "left": levels.left.tolist(),
            "right": levels.right.tolist(),
            "closed": levels.closed,
        }
    return levels.tolist()


def levels_from_json(saved: Any) -> pd.Index:
    return pd.IntervalIndex.from_arrays(**saved) if isinstance(saved, dict) else pd.Index(saved)
