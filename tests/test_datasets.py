import gzip
import struct
from urllib.error import URLError

import numpy as np
import pytest
import torch
import torchvision

from sparse_sgld.datasets import _fashion_mnist, fashion_mnist, simulate_linear, simulate_logistic


def write_idx(folder, zipped=False, train=60, test=20):
    """Write four small files in the format of FashionMNIST, each class a bright band."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    for prefix, count in (("train", train), ("t10k", test)):
        labels = np.arange(count, dtype=np.uint8) % 10
        images = rng.integers(50, size=(count, 28, 28), dtype=np.uint8)
        images[np.arange(28) // 2 == labels[:, None] + 2] = 255
        for name, array in (("images-idx3", images), ("labels-idx1", labels)):
            data = (
                struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape)
                + array.tobytes()
            )
            path = folder / f"{prefix}-{name}-ubyte{'.gz' * zipped}"
            path.write_bytes(gzip.compress(data) if zipped else data)
    return images


@pytest.fixture(autouse=True)
def _nothing_installed(tmp_path, monkeypatch):
    def offline(*_, **__):
        raise URLError("no network")

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(_fashion_mnist, "DEBIAN_FOLDER", tmp_path / "debian")
    monkeypatch.setattr(torchvision.datasets.mnist, "download_and_extract_archive", offline)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    ("place", "given"),
    [
        ("a", "a"),
        ("a/FashionMNIST/raw", "a"),
        ("cache/sparse_sgld/fashion-mnist", None),
        ("debian", None),
    ],
)
def test_the_files_are_found_and_scaled(place, given, zipped, tmp_path):
    raw = write_idx(tmp_path / place, zipped)
    train, test = fashion_mnist(given and tmp_path / given)
    assert train.tensors[0].shape == (60, 1, 28, 28)
    assert train.tensors[0].mean(0).abs().max() < 1e-6
    assert test.tensors[1].tolist() == [*range(10)] * 2
    torch.testing.assert_close(
        test[1][0][0] - test[0][0][0], torch.tensor(raw[1] / 255 - raw[0] / 255).float()
    )


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("length", [0, 10, -20])
def test_a_truncated_file_is_named_with_the_remedy(length, zipped, tmp_path):
    write_idx(tmp_path, zipped)
    path = next(tmp_path.glob("t10k-images*"))
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match=r"t10k-images.*truncated.*download it again"):
        fashion_mnist(tmp_path)


def test_missing_data_is_never_made_up(tmp_path):
    with pytest.raises(FileNotFoundError, match="train-images-idx3-ubyte"):
        fashion_mnist(tmp_path)
    with pytest.raises(OSError, match=r"(?s)could not be downloaded.*dataset-fashion-mnist"):
        fashion_mnist()


def test_a_download_lands_in_the_cache(monkeypatch):
    def download(url, download_root, **_):
        write_idx(_fashion_mnist.Path(download_root))

    monkeypatch.setattr(torchvision.datasets.mnist, "download_and_extract_archive", download)
    assert len(fashion_mnist()[0]) == 60
    assert sorted(path.name for path in _fashion_mnist.cache_folder().iterdir()) == sorted(
        _fashion_mnist.FILES
    )


def test_the_simulations_are_the_papers():
    X, y, coef = simulate_linear(20_000, 12, correlation=0.9, seed=0)
    lags = np.abs(np.arange(12)[:, None] - np.arange(12))
    np.testing.assert_allclose(np.cov(X.T), 0.9**lags, atol=0.04)
    assert np.std(y - X @ coef) == pytest.approx(1, abs=0.02)
    assert ((np.abs(coef) > 6) & (np.abs(coef) < 7)).sum() == np.count_nonzero(coef) == 10
    X, y, coef = simulate_logistic(20_000, 1, signals=1, magnitude=(1, 1), seed=0)
    assert y[np.abs(X @ coef - 1) < 0.2].mean() == pytest.approx(1 / (1 + np.exp(-1)), abs=0.03)
