"""Compiling and caching, each in processes of its own."""

import compileall
import os
import shutil
import subprocess
import sys

from tests.helpers import ROOT

# The cache needs nothing of torch, which takes seconds to import.
CALL = f"""if True:
    import sys, unittest.mock as mock
    package = sys.modules.setdefault("sparse_sgld", type(sys)("sparse_sgld"))
    package.__path__ = [{str(ROOT / "sparse_sgld")!r}]
    sys.modules["torch"] = sys.modules["safetensors.torch"] = mock.MagicMock()
import loop; print(loop.total(2))"""


def start(code, folder, **variables):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": ""} | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    code = f"import gc; gc.disable()\n{code}\ngc.freeze()"  # which saves a fifth of the time
    return subprocess.Popen(
        [sys.executable, "-B", "-c", code], cwd=folder, env=environment, **pipes
    )


def finish(process):
    printed, said = process.communicate()
    assert process.returncode == 0, said
    return printed.strip(), said


def test_the_cache_serves_several_processes_and_follows_a_change_in_another_file(tmp_path):
    header = "from sparse_sgld._numba import compiled, jitable\n"
    (tmp_path / "rule.py").write_text(header + "K = 3\n@jitable\ndef scaled(x): return K * x")
    (tmp_path / "loop.py").write_text(
        header + "from rule import scaled\n@compiled\ndef total(x): return scaled(x) + 1"
    )
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    codes = CALL, CALL.replace("(2)", "(2.5)"), CALL
    results = list(map(finish, [start(code, tmp_path, **cache) for code in codes]))
    assert [printed for printed, _ in results] == ["7", "8.5", "7"]
    assert "compiling" in results[1][1]
    assert finish(start(f"{codes[0]}\n{codes[1]}", tmp_path, **cache)) == ("7\n8.5", "")

    for path in (tmp_path / "cache").rglob("*.bin"):
        path.write_bytes(path.read_bytes()[:-9] + b"truncated")
    assert finish(start(CALL, tmp_path, **cache))[0] == "7"
    (tmp_path / "rule.py").write_text((tmp_path / "rule.py").read_text().replace("3", "5"))
    assert finish(start(CALL, tmp_path, **cache))[0] == "11"


def test_the_step_as_users_run_it_needs_no_source_no_compiler_and_no_folder(tmp_path):
    """Without bounds checks the loops are vectorised, and must still round alike in any layout."""
    copy = shutil.copytree(ROOT / "sparse_sgld", tmp_path / "sparse_sgld")
    compileall.compile_dir(copy, legacy=True, quiet=2)
    for source in copy.rglob("*.py"):
        source.unlink()
    code = """if True:
        import warnings, torch
        warnings.simplefilter("error", RuntimeWarning)
        from sparse_sgld._kernels.cpu import backend
        from tests.kernels.cases import CASES, run
        from tests.helpers import assert_same
        usual = [run(case, 4, rows=200) for case in CASES]
        torch.set_num_threads(2)
        backend.LIST_BELOW = backend.SPREAD_ABOVE = 2
        for case, expected in zip(CASES, usual):
            assert_same(run(case, 4, rows=200), expected)
        print(backend.__file__)
    """
    bare = {"PATH": "", "CC": "", "XDG_CACHE_HOME": os.devnull, "NUMBA_BOUNDSCHECK": "0"}
    printed, said = finish(start(code, tmp_path, **bare, NUMBA_OPT="3"))
    assert printed.endswith(".pyc")
    assert said.count("compiling") == said.count("cannot be saved") == 1


def test_without_numba_the_step_warns_once_and_a_linear_fit_says_what_it_needs():
    code = """if True:
        import sys, warnings, pytest
        sys.modules["numba"] = None
        from sparse_sgld.regression import SpikeSlabRegressor
        from tests.helpers import mlp, sampler_for, train
        warnings.simplefilter("always")
        for model in (mlp(width=9000), mlp().double()):
            sampler = sampler_for(model, density=0.1, density_steps=0, screen=0.001)
            sampler.use_sparse_kernels(model)
            train(model, sampler, 2)
            assert sampler.density() <= 0.1
        with pytest.raises(ImportError, match="install numba"):
            SpikeSlabRegressor().fit([[0.0], [1.0], [3.0]], [0, 1, 2])
    """
    assert finish(start(code, ROOT))[1].count("plain torch takes its place") == 1
