"""The file from which a killed call of `sample` goes on. It holds no row of the data."""

import json
import time
from pathlib import Path
from typing import Any

from torch import Tensor

from sparse_sgld._files import PathLike, check_version, damaged, read_tensors, write_tensors

KIND, FORMAT_VERSION = "checkpoint", 1
LEAST_SECONDS, TIMES_A_WRITE = 1.0, 30  # between two writes


class Checkpoint:
    """Without a path it holds nothing, and is never due."""

    def __init__(self, path: PathLike | None) -> None:
        self._path, self._due, self._call = path, 0.0, dict[str, Any]()
        self.saved: dict[str, Any] = {}
        if path is not None and Path(path).exists():
            try:
                self.saved = _decoded(*read_tensors(path, KIND))
            except (OSError, ValueError) as error:
                raise ValueError(f"cannot go on from {path}: {error}") from error
        elif path is not None and not Path(path).resolve().parent.is_dir():
            raise FileNotFoundError(f"cannot write {path}: create its folder first")

    @property
    def seed(self) -> int | None:
        return self.saved["call"]["seed"] if self.saved else None

    def require_same_call(self, call: dict[str, Any]) -> None:
        """`call` has plain values, under names that a message can show."""
        self._call, before = call, self.saved.get("call", call)
        if others := [name for name in call | before if call.get(name) != before.get(name)]:
            raise ValueError(
                f"{self._path} is from another call of sample, which differed in its "
                f"{' and '.join(others)}. Repeat that call, or delete the file to start anew."
            )

    @property
    def is_due(self) -> bool:
        return self._path is not None and time.monotonic() >= self._due

    def write(self, state: dict[str, Any]) -> None:
        if self._path is None:
            return
        start = time.monotonic()
        write_tensors(self._path, KIND, *_encoded(state | {"call": self._call}))
        now = time.monotonic()
        self._due = now + max(LEAST_SECONDS, TIMES_A_WRITE * (now - start))


def _encoded(state: dict[str, Any]) -> tuple[str, dict[str, Tensor]]:
    """Put each tensor's name in its place. Types that JSON lacks are written as named pairs."""
    tensors: dict[str, Tensor] = {}
    names: dict[int, str] = {}

    def plain(item: Any) -> Any:
        if isinstance(item, Tensor):
            if (name := names.setdefault(id(item), str(len(names)))) not in tensors:
                tensors[name] = item.detach().to("cpu", copy=True).contiguous()
            return {"tensor": name}
        if isinstance(item, dict):
            return {"dict": [[key, plain(value)] for key, value in item.items()]}
        if isinstance(item, tuple):
            return {"tuple": plain(list(item))}
        return list(map(plain, item)) if isinstance(item, list) else item

    return json.dumps([FORMAT_VERSION, plain(state)]), tensors


def _decoded(header: str, tensors: dict[str, Tensor]) -> dict[str, Any]:
    kinds: dict[str, Any] = {"tensor": tensors.__getitem__, "dict": dict, "tuple": tuple}

    def restored(pairs: list[tuple[str, Any]]) -> Any:
        return kinds[pairs[0][0]](pairs[0][1])

    try:
        check_version(KIND, json.loads(header)[0], FORMAT_VERSION)
        return json.loads(header, object_pairs_hook=restored)[1]
    except (LookupError, TypeError, json.JSONDecodeError) as error:
        raise damaged(KIND, repr(error)) from error
