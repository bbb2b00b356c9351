"""The CUDA kernels: in Triton's interpreter and compiler."""

import importlib.util
import subprocess
import sys

import pytest
import torch
from torch import nn

from sparse_sgld import SparseSGLD, _kernels
from sparse_sgld._chain import store
from sparse_sgld._kernels import table
from tests.kernels.cases import CASES, assert_same_chain, run

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")


def test_interpreted_they_make_the_chain_of_the_reference(tmp_path, monkeypatch):
    code = """if True:
        import gc; gc.disable()
        import sys, torch
        from benchmarks.interpreter import interpret
        interpret()
        from sparse_sgld._kernels import checked
        from sparse_sgld._kernels.cuda.translate import compiled
        from tests.kernels.cases import run
        assert checked("cuda", torch.device("cpu"), torch.float32).__name__ == "Fused"
        assert checked("cuda", torch.device("cpu"), torch.float32, True).__name__ == "Centered"
        compiled()["BATCH"] = 512  # the self-test has covered the loops, and this is quicker
        results = [run(case, 3) for case in sys.argv[2:]] + [run("a falling budget", 2, spoil=1)]
        torch.save(results, sys.argv[1])
    """
    # The self-tests have covered the other two.
    cases = [case for case in CASES if "AdamW" not in case and case != "centered, with holdout"]
    subprocess.run([sys.executable, "-c", code, tmp_path / "results.pt", *cases], check=True)
    monkeypatch.setattr(_kernels, "choose", lambda *_: _kernels.Reference)
    expected = [run(case, 3) for case in cases] + [run("a falling budget", 1)]
    assert_same_chain(torch.load(tmp_path / "results.pt"), expected)


def test_they_compile_to_few_registers_and_vector_loads():
    from benchmarks.interpreter import compile_for

    reports = list(compile_for(80))
    (move,) = (report for report in reports if report.program == "move")
    assert move.registers <= 64
    assert move.vector_loads >= 4
    assert [report.spilled_bytes for report in reports] == [0] * 12


def test_they_know_the_table():
    from sparse_sgld._kernels.cuda import tiles

    for names in (table.COLUMNS + tiles.ADDRESSES, table.Options._fields):
        assert [getattr(tiles, f"AT_{name.upper()}") for name in names] == [*range(len(names))]


@pytest.mark.parametrize("fault", ["wrong", "broken"])
def test_a_kernel_that_fails_its_self_test_gives_way(fault, monkeypatch):
    from sparse_sgld._kernels.cuda import backend

    class Faulty(_kernels.Reference):
        def count_low_halves(self):
            if fault == "broken":
                raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr(backend, "Fused", Faulty)
    cause = "AssertionError" if fault == "wrong" else "C compiler"
    with pytest.warns(RuntimeWarning, match=f"plain torch takes its place.*{cause}"):
        assert _kernels.checked("cuda", torch.device("cpu"), torch.float32) is _kernels.Reference


def test_a_changed_constant_changes_the_key_of_tritons_cache(monkeypatch):
    from sparse_sgld._kernels.cuda import tiles, translate

    before = translate.compiled.__wrapped__()["add_probes"].cache_key
    monkeypatch.setattr(tiles, "ROW_SIZE", tiles.ROW_SIZE + 1)
    assert translate.compiled.__wrapped__()["add_probes"].cache_key != before


def test_a_step_is_a_few_launches_and_reads_nothing_back():
    from benchmarks.cuda import launches

    few, many = (launches(tensors, 5, density=0.1, density_steps=4)[1:] for tensors in (3, 60))
    assert few == many
    assert 0 < few[0].total() < few[2].total() <= 22  # the budget lands at the third of these


@pytest.mark.parametrize("build", [SparseSGLD.auto, SparseSGLD.finetune])
def test_a_steps_operators_and_python_calls_do_not_grow_with_the_model(build, monkeypatch):
    """The launches are left out, so `finetune` reads zeros for its weights."""
    from sparse_sgld._kernels.cuda import backend

    monkeypatch.setattr(_kernels, "choose", lambda *_: backend.Fused)
    monkeypatch.setattr(_kernels, "for_centered", lambda *_: backend.Centered)
    monkeypatch.setattr(backend, "launch", lambda *_: None)
    monkeypatch.setattr(backend.Centered, "read", lambda _, __, some: torch.zeros(len(some.places)))
    monkeypatch.setattr(store, "LEAST_IN_PART", 1)

    def calls(layers):
        model, seen = nn.Sequential(*(nn.Linear(16, 16, bias=False) for _ in range(layers))), []
        sampler = build(model, 50_000, 0.5, total_steps=9000)
        for parameter in model.parameters():
            parameter.grad = torch.ones_like(parameter)
        for number in range(13):
            sys.setprofile((lambda *event: seen.append(event[1])) if number == 12 else None)
            sampler.step()
        sys.setprofile(None)
        return len(seen)

    assert calls(70) < calls(20) + 25
