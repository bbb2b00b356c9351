import os

# Before numba is imported. An index out of range then raises, in child processes too.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
os.environ.setdefault("NUMBA_OPT", "1")  # which compiles sooner; checked loops gain nothing above

import pytest
import torch
from hypothesis import HealthCheck, settings

from sparse_sgld import _kernels
from sparse_sgld._kernels.cpu import backend

os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start
torch.set_num_threads(1)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ACCELERATORS = [name for name in ("cuda", "mps") if getattr(torch, name).is_available()]

# Files with a few long tests go first, or one process would be left with them at the end.
FIRST = ("test_compiling.py", "test_cpu.py", "test_cuda.py", "test_distributed.py")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: (item.path.name not in FIRST, item.path.parent.name != "tests"))


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "reference on cpu", *ACCELERATORS])
def device(request, monkeypatch):
    """Every way that a step can run here."""
    if request.param == "reference on cpu":
        monkeypatch.setattr(_kernels, "choose", lambda *_: _kernels.Reference)
        return "cpu"
    return request.param


@pytest.fixture(params=["listed", "spread", "reference"])
def layout(request, monkeypatch):
    """Every way that the CPU can hold the state."""
    if request.param == "reference":
        monkeypatch.setattr(_kernels, "choose", lambda *_: _kernels.Reference)
    for name in ("LIST_BELOW", "SPREAD_ABOVE"):
        monkeypatch.setattr(backend, name, 2 if request.param == "listed" else 0)
