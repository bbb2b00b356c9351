"""The CPU's fused kernels, held to the reference."""

import os
import subprocess
import sys

import pytest
import torch

from sparse_sgld import _kernels
from sparse_sgld._kernels.cpu import kernels, threads
from tests.helpers import assert_same
from tests.kernels.cases import CASES, assert_same_chain, run


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(kernels, "WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


@pytest.mark.parametrize("case", CASES)
def test_it_makes_the_chain_of_the_reference(case, monkeypatch):
    ours = run(case, 8, rows=71)
    monkeypatch.setattr(_kernels, "choose", lambda *_: _kernels.Reference)
    monkeypatch.setattr(_kernels.reference, "CHUNK", 7)
    assert_same_chain(ours, run(case, 8, rows=71))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("listed", [0, 2])
def test_the_layout_changes_no_bit(case, listed, monkeypatch):
    usual = run(case, 8, rows=71)
    monkeypatch.setattr(kernels, "LIST_BELOW", listed)
    monkeypatch.setattr(kernels, "SPREAD_ABOVE", listed)
    assert_same(run(case, 8, rows=71), usual)


@pytest.mark.parametrize("case", CASES)
def test_threads_change_no_bit(case, request, monkeypatch):
    usual = run(case, 8, rows=71)
    request.getfixturevalue("three_threads")
    monkeypatch.setattr(threads, "_parallel_region", lambda: None)
    assert_same(run(case, 8, rows=71), usual)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_passes_its_trial(dtype):
    assert _kernels.choose(torch.device("cpu"), dtype) is kernels.Fused


def test_torchs_threads_serve_with_no_compiler_and_no_cache(tmp_path):
    code = """if True:
        import threading, time, pytest, torch
        from sparse_sgld._kernels.cpu import kernels, threads
        from tests.kernels.cases import run
        from tests.helpers import assert_same
        torch.set_num_threads(1)
        usual = run("a falling budget", 4, rows=200)
        torch.set_num_threads(2)
        assert_same(run("a falling budget", 4, rows=200), usual)
        seen = set()
        threads.share(lambda _: (time.sleep(0.05), seen.add(threading.get_ident())), 4)
        with pytest.raises(ZeroDivisionError):
            threads.share(lambda part: 1 / part, 2)
        print(len(seen))
    """
    bare = {**os.environ, "PATH": "", "CC": "", "HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    assert subprocess.check_output([sys.executable, "-B", "-c", code], env=bare).strip() == b"2"
