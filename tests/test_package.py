import ast
import re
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


def test_no_module_uses_the_private_members_of_another():
    trees = {p: list(ast.walk(ast.parse(p.read_bytes()))) for p in ROOT.glob("sparse_sgld/**/*.py")}

    def defined(nodes):
        assigned = {
            x.attr for x in nodes if isinstance(x, ast.Attribute) and type(x.ctx) is ast.Store
        }
        return assigned | {x.name for x in nodes if isinstance(x, ast.FunctionDef | ast.ClassDef)}

    ours = {name for nodes in trees.values() for name in defined(nodes) if re.match("_[a-z]", name)}
    for path, nodes in trees.items():
        reads = (x for x in nodes if isinstance(x, ast.Attribute))
        used = {x.attr for x in reads if ast.unparse(x.value) not in ("self", "cls", "super()")}
        used |= {name.name for x in nodes if isinstance(x, ast.ImportFrom) for name in x.names}
        assert not (used & ours) - defined(nodes), path
