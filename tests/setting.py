"""The settings and the fixtures that all tests share."""

import pytest
import torch
from hypothesis import HealthCheck, settings

from sparse_sgld import _kernels
from sparse_sgld._kernels.cpu import backend
from sparse_sgld.optim import reports
from tests.kernels import emulated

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
torch.backends.cudnn.allow_tf32 = False  # results are compared with the CPU's


def pytest_sessionfinish():
    reports.forget_at_exit()  # the last test's run may have ended short of its density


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


@pytest.fixture(params=["cpu", *_for_gpu(ACCELERATORS)])
def fast_device(request):
    """For long chains. The reference is slow, and other tests show that it makes the same chain."""
    return request.param


@pytest.fixture(params=["listed", "spread", "reference"])
def layout(request, monkeypatch):
    """Every way that the CPU can hold the state."""
    if request.param == "reference":
        monkeypatch.setattr(_kernels, "choose", lambda *_: _kernels.Reference)
    for name in ("LIST_BELOW", "SPREAD_ABOVE"):
        monkeypatch.setattr(backend, name, 2 if request.param == "listed" else 0)
