import ast
import collections
import shutil
import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F

from benchmarks.lenet.fused import FusedLeNet5
from sparse_sgld.models import LeNet5
from tests.helpers import ROOT


def test_importing_the_package_loads_no_heavy_library():
    heavy = {
        "numba",
        "triton",
        "sklearn",
        "matplotlib",
        "lightning",
        "transformers",
        "accelerate",
        "torchvision",
        "torch_pruning",
    }
    code = f"import sys, sparse_sgld, sparse_sgld.datasets; print({heavy} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_lenet_is_the_papers():
    model, x = LeNet5(), torch.randn(3, 1, 28, 28)
    assert sum(parameter.numel() for parameter in model.parameters()) == 298_650
    hidden = F.max_pool2d(model.conv2(F.max_pool2d(model.conv1(x).relu(), 2)).relu(), 2).flatten(1)
    torch.testing.assert_close(model(x), model.fc3(model.fc2(model.fc1(hidden).relu()).relu()))


@pytest.mark.skipif(not shutil.which("gcc"), reason="the fused network needs gcc")
@pytest.mark.parametrize("density", [0.05, 1])
@pytest.mark.parametrize("batch", [5, 32, 50])
def test_the_benchmarks_fused_network_is_lenet(batch, density):
    plain, fused, x = LeNet5(), FusedLeNet5(), torch.randn(batch, 1, 28, 28)
    fused.is_fused = True
    for name, parameter in plain.named_parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
        if name.startswith("fc"):
            parameter.data *= torch.rand_like(parameter) < density
    fused.load_state_dict(plain.state_dict())
    results = []
    for model in (plain, fused):
        output = model(x)
        results.append(
            (output, torch.autograd.grad(output.square().mean(), list(model.parameters())))
        )
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-3)


# Each of these may import only those after it, and the helpers that are not listed.
# `_migrations` is apart: any loading code calls it.
LAYERS = [
    "integrations", "plots", "regression", "selection", "sampling", "posterior", "optim", "_chain",
    "_plan", "_spec", "pruning", "sparse", "_kernels", "_calling", "likelihoods",
]  # fmt: skip
SOURCES = {
    path.relative_to(ROOT / "sparse_sgld"): ast.parse(path.read_bytes())
    for path in ROOT.glob("sparse_sgld/**/*.py")
}


def imported_by(path):
    """Return the package's top-level modules and folders that a file imports."""
    found = set()
    for node in (x for x in ast.walk(SOURCES[path]) if isinstance(x, ast.ImportFrom)):
        package = ["sparse_sgld", *path.parts[: -node.level]] if node.level else []
        for name in node.names:
            parts = [*package, *filter(None, (node.module or "").split(".")), name.name]
            found |= {parts[1]} if parts[0] == "sparse_sgld" else set()
    return found


def test_imports_point_one_way():
    for path in SOURCES:
        if (layer := path.parts[0].removesuffix(".py")) not in ("__init__", "_migrations"):
            above = LAYERS[: LAYERS.index(layer)] if layer in LAYERS else LAYERS
            above = [] if layer in ("models", "metrics", "datasets") else above
            assert not imported_by(path).intersection(above), path


def test_only_the_optimizer_reaches_its_run_and_its_chain():
    for path, tree in SOURCES.items():
        if path.parts[0] not in ("optim", "_chain"):
            assert "_chain" not in imported_by(path), path
            reads = (x for x in ast.walk(tree) if isinstance(x, ast.Attribute))
            used = {x.attr for x in reads if ast.unparse(x.value) != "self"}
            assert not used & {"_run", "_followed"}, path
    of_posterior = (path for path in SOURCES if path.parts[0] == "posterior")
    assert {x.stem for x in of_posterior if "optim" in imported_by(x)} == {"collector", "snapshot"}


def test_no_folder_is_crowded():
    assert max(collections.Counter(path.parent for path in SOURCES).values()) <= 18
