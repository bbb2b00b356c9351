"""The estimators' file: a posterior file's tensors, more arrays and a JSON header."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import safetensors.torch
import torch
from numpy import ndarray
from safetensors import SafetensorError, safe_open

from sparse_sgld._files import PathLike, atomic_write

FORMAT_VERSION = 1
_KEY, _POSTERIOR = "sparse_sgld.estimator", "posterior/"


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
    text = json.dumps(header, default=_plain)
    with atomic_write(path) as file:
        file.write(safetensors.torch.save(tensors, {_KEY: text}))


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | ndarray) and value.dtype.kind in "biufU":
        return value.tolist()
    raise ValueError(
        f"the label {value!r} cannot be saved: make classes and levels text, numbers or intervals"
    )


def read(path: PathLike) -> Contents:
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no estimator's file at {path}")
    try:
        with safe_open(path, "pt") as file, torch.device("cpu"):
            text, names = (file.metadata() or {}).get(_KEY), file.keys()
            tensors = {name: file.get_tensor(name) for name in names}
    except SafetensorError as error:
        raise damaged(f"it is truncated, or not a safetensors file ({error})") from error
    if text is None:
        raise ValueError("it holds tensors, but was not written by an estimator's save")
    header = json.loads(text)
    if header["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {header['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade sparse_sgld"
        )
    its = {n.removeprefix(_POSTERIOR): tensors.pop(n) for n in names if n.startswith(_POSTERIOR)}
    arrays = {name: tensor.numpy().copy() for name, tensor in tensors.items()}
    return Contents(header, arrays, {"header": header["posterior"], "tensors": its})


def damaged(cause: str) -> ValueError:
    return ValueError(f"the file is damaged: {cause}. Restore it from a copy, or save it again.")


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
