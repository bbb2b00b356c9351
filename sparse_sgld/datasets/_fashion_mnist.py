"""Finding and reading FashionMNIST (Xiao, Rasul and Vollgraf, 2017; MIT licence)."""

import gzip
import math
import shutil
import struct
import tempfile
import zlib
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import TensorDataset

from sparse_sgld import _files
from sparse_sgld._files import PathLike

FASHION_MNIST_CLASSES = (
    "T-shirt/top", "Trouser", "Pullover", "Dress", "Coat",
    "Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot",
)  # fmt: skip
FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)
DEBIAN_FOLDER = Path("/usr/share/datasets/fashion-mnist")
MAX_ITEMS = 1_000_000


def fashion_mnist(root: PathLike | None = None) -> tuple[TensorDataset, TensorDataset]:
    """Return the training and the test set, each of images [n, 1, 28, 28] and labels [n].

    Pixels are divided by 255, less the mean training image.

    Args:
        root: A folder with the four IDX files, gzipped or not, or in torchvision's layout. If
            None: the cache (`$XDG_CACHE_HOME/sparse_sgld`, by default under `~/.cache`), else
            Debian's `dataset-fashion-mnist`, else a download into the cache.
    """
    if root is None:
        paths = _find(cache_folder()) or _find(DEBIAN_FOLDER) or _download(cache_folder())
    else:
        paths = _find(Path(root).expanduser())
    if not paths:
        raise FileNotFoundError(
            f"{root or cache_folder()} does not hold FashionMNIST. It needs {', '.join(FILES)}, "
            "gzipped or not, directly or under FashionMNIST/raw. With no folder given, they are "
            "downloaded."
        )
    (train_images, train_labels), (test_images, test_labels) = _pair(*paths[:2]), _pair(*paths[2:])
    # Summed exactly, so that the result does not depend on the number of threads.
    mean = torch.from_numpy(train_images.sum(0, dtype=np.int64) / len(train_images)).float()

    def prepared(images: np.ndarray, labels: np.ndarray) -> TensorDataset:
        pixels = torch.from_numpy(images.astype(np.float32)).sub_(mean).div_(255)
        return TensorDataset(pixels.unsqueeze(1), torch.from_numpy(labels.astype(np.int64)))

    return prepared(train_images, train_labels), prepared(test_images, test_labels)


def cache_folder() -> Path:
    return _files.cache_folder() / "fashion-mnist"


def _find(root: Path) -> list[Path]:
    for folder in (root, root / "raw", root / "FashionMNIST" / "raw"):
        choices = [(folder / name, folder / f"{name}.gz") for name in FILES]
        paths = [next((path for path in pair if path.is_file()), None) for pair in choices]
        if all(paths):
            return [path for path in paths if path]
    return []


def _download(cache: Path) -> list[Path]:
    from torchvision.datasets import FashionMNIST  # slow to import, and seldom needed

    try:
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            FashionMNIST(scratch, download=True)
            for path in _find(Path(scratch)):
                shutil.move(path, cache / path.name)
    except (OSError, RuntimeError) as error:
        raise OSError(
            f"FashionMNIST could not be downloaded into {cache} ({str(error).strip()}). Install "
            "Debian's package dataset-fashion-mnist, or fetch the four files from "
            "https://github.com/zalandoresearch/fashion-mnist and pass their folder."
        ) from error
    return _find(cache)


def _pair(image_path: Path, label_path: Path) -> tuple[np.ndarray, np.ndarray]:
    images, labels = _read(image_path, (28, 28)), _read(label_path, ())
    if len(images) != len(labels):
        raise _damaged(label_path, f"it has {len(labels):,} labels for {len(images):,} images")
    if labels.max() >= len(FASHION_MNIST_CLASSES):
        raise _damaged(label_path, f"it has the label {labels.max()}, and labels end at 9")
    return images, labels


def _read(path: Path, item_shape: tuple[int, ...]) -> np.ndarray:
    """Read an IDX file of bytes. Its content says whether it is gzipped: browsers unzip quietly."""
    with open(path, "rb") as raw:
        zipped = raw.read(2) == b"\x1f\x8b"
    dimensions = 1 + len(item_shape)
    try:
        with gzip.open(path) if zipped else open(path, "rb") as file:
            magic, count, *shape = struct.unpack(
                f">{dimensions + 1}I", file.read(4 * dimensions + 4)
            )
            if magic != 0x800 + dimensions or tuple(shape) != item_shape:
                raise _damaged(path, "it does not begin like this IDX file")
            if not 0 < count <= MAX_ITEMS:
                raise _damaged(path, f"it declares {count:,} items, outside 1 to {MAX_ITEMS:,}")
            size = count * math.prod(item_shape)
            data = file.read(size + 1)
    except (EOFError, struct.error, zlib.error, gzip.BadGzipFile) as error:
        raise _damaged(path, "it is truncated or corrupt") from error
    if len(data) != size:
        problem = "is truncated" if len(data) < size else "runs past its end"
        raise _damaged(path, f"it {problem}: it should hold {size:,} bytes of data")
    return np.frombuffer(data, dtype=np.uint8).reshape(count, *item_shape)


def _damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"cannot read {path}: {cause}. Delete it and download it again.")
