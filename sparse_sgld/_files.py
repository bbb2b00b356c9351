"""Writing a file so that it is either whole or untouched, and files of tensors with a header."""

import glob
import os
import platform
import re
import shutil
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import safetensors.torch
import torch
from torch import Tensor

PathLike = str | os.PathLike[str]
LONGEST_WRITE = 3600  # seconds
_HOST = f"{zlib.crc32(platform.node().encode()):x}"


def cache_folder() -> Path:
    """Return the folder for what the package downloads or compiles. It may not exist yet."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sparse_sgld"


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a binary file that replaces `path` only once all of it is on the disk.

    Args:
        path: The file to write. Its folder must exist.

    Examples:
        >>> with atomic_write("checkpoint.pt") as file:
        ...     torch.save({"step": 7}, file)
        >>> torch.load("checkpoint.pt")
        {'step': 7}
    """
    with _in_place_of(path) as partial, open(partial, "wb") as file:
        yield file


@contextmanager
def _in_place_of(path: PathLike) -> Iterator[Path]:
    """Give the name of a file to write, which then replaces `path`."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {target.parent} first")
    _clear_leftovers(target)
    # In a private folder, which also holds whatever a library writes on its way.
    prefix = f".{target.name}.{_HOST}-{os.getpid()}-"
    with tempfile.TemporaryDirectory(".partial", prefix, target.parent) as folder:
        (partial := Path(folder) / "file").touch()
        mode = (target if target.is_file() else partial).stat().st_mode
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        partial.chmod(mode)
        os.replace(partial, target)


def _clear_leftovers(target: Path) -> None:
    """Remove what was being written in the place of a file, by processes that were killed."""
    for path in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
        writer = re.fullmatch(r"(?:(\w+)-(\d+)-)?\w+", path.name[len(target.name) + 2 : -8])
        with suppress(OSError):
            if writer and not (writer[1] and _may_be_writing(path, writer[1], int(writer[2]))):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def _may_be_writing(path: Path, host: str, process: int) -> bool:
    if host == _HOST and os.name == "posix":
        try:
            os.kill(process, 0)
        except ProcessLookupError:
            return False
    return time.time() - path.stat().st_mtime < LONGEST_WRITE


def write_tensors(path: PathLike, kind: str, header: str, tensors: dict[str, Tensor]) -> None:
    """Write a safetensors file, whose metadata entry `sparse_sgld.KIND` is the header."""
    with _in_place_of(path) as partial:
        try:
            safetensors.torch.save_file(tensors, partial, {f"sparse_sgld.{kind}": header})
        except safetensors.SafetensorError as error:
            raise OSError(f"cannot write {path}: {error}") from error


def read_tensors(path: PathLike, kind: str) -> tuple[str, dict[str, Tensor]]:
    """Return what `write_tensors` wrote, on the CPU."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no {kind} file at {path}")
    try:
        with safetensors.safe_open(path, "pt") as file, torch.device("cpu"):
            header, names = (file.metadata() or {}).get(f"sparse_sgld.{kind}"), file.keys()
            if header is None:
                writers = {"posterior": "Posterior.save", "checkpoint": "sample"}
                writer = writers.get(kind, f"an {kind}'s save")
                raise ValueError(f"it holds tensors, but was not written by {writer}")
            return header, {name: file.get_tensor(name) for name in names}
    except safetensors.SafetensorError as error:
        raise damaged(kind, f"it is truncated, or not a safetensors file ({error})") from error


def damaged(kind: str, cause: str) -> ValueError:
    return ValueError(f"the {kind} is damaged: {cause}. Restore it from a copy, or save it again.")


def check_version(kind: str, version: int, newest: int) -> None:
    if version > newest:
        raise ValueError(
            f"the {kind} has format version {version}, and this release reads up to {newest}: "
            "upgrade sparse_sgld"
        )
