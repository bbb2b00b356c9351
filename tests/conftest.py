import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from sparse_sgld._engine import store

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


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "device path on cpu", *ACCELERATORS])
def device(request, monkeypatch):
    """Every way that a step can run here."""
    if request.param == "device path on cpu":
        monkeypatch.setattr(store, "on_host", lambda device: False)
        return "cpu"
    return request.param
