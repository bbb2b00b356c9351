import gc
import os

# Before numba is imported. An index out of range then raises, in child processes too.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
os.environ.setdefault("NUMBA_OPT", "1")  # which compiles sooner; checked loops gain nothing above

import pytest
import torch
from hypothesis import HealthCheck, settings

from sparse_sgld import _kernels
from sparse_sgld._kernels.cpu import backend
from tests.kernels import emulated

os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start
torch.set_num_threads(1)
# Importing and compiling make millions of objects, which the collector would keep going over.
gc.set_threshold(100_000)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ACCELERATORS = [name for name in ("cuda", "mps") if getattr(torch, name).is_available()]
torch.backends.cudnn.allow_tf32 = False  # results are compared with the CPU's

# Files with a few long tests go first, or one process would be left with them at the end. Those
# that use the linear samplers wait until test_docs.py has compiled them, so that only one does.
ORDER = (
    "test_compiling.py", "test_docs.py", "test_cpu.py", "test_cuda.py", "test_distributed.py",
    "finetuning", "kernels", "devices", "loops", "examples", "selection", "tests",
)  # fmt: skip


def pytest_collection_modifyitems(items):
    def place(item):
        names = [name for name in (item.path.name, item.path.parent.name) if name in ORDER]
        return ORDER.index(names[0]) if names else len(ORDER)

    items.sort(key=place)
    gc.freeze()  # accelerate collects twice in each run, and would go over all that was imported


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def _for_gpu(names):
    return [pytest.param(name, marks=pytest.mark.gpu) for name in names]


@pytest.fixture(params=_for_gpu(ACCELERATORS or ["emulated"]))
def accelerator(request):
    """The GPU, or else an emulated one, on which only operators that MPS has may run."""
    if request.param != "emulated":
        yield torch.device(request.param, 0)
        return
    with emulated.Emulation() as emulation:
        yield emulated.DEVICE
    assert not emulated.lacking_on_mps(emulation.operators)


@pytest.fixture(params=["cpu", "reference on cpu", *_for_gpu(ACCELERATORS)])
def device(request, monkeypatch):
    """Every way that a step can run here, for tests that would be too slow in emulation."""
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
