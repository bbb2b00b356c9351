import gc
import os

import pytest

# Before numba is imported. An index out of range then raises, in child processes too.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
os.environ.setdefault("NUMBA_OPT", "1")  # which compiles sooner; checked loops gain nothing above
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start
# Importing and compiling make millions of objects, which the collector would keep going over.
gc.set_threshold(100_000)

# Files with a few long tests go first, or one process would be left with them at the end. Those
# that use the linear samplers wait until test_docs.py has compiled them, so that only one does.
ORDER = (
    "test_compiling.py", "test_docs.py", "test_cpu.py", "test_cuda.py", "test_distributed.py",
    "finetuning", "kernels", "devices", "loops", "examples", "selection", "tests",
)  # fmt: skip


def pytest_addoption(parser):
    text = "skip a test that needs a package which is not installed, in place of failing it"
    parser.addoption("--skip-missing", action="store_true", help=text)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except ModuleNotFoundError as error:
        is_ours = (error.name or "sparse_sgld").startswith(("sparse_sgld", "tests", "benchmarks"))
        if is_ours or not item.config.getoption("skip_missing"):
            raise
        pytest.skip(f"{item.name} needs {error.name}, which is not installed")


def pytest_configure(config):
    """The process that only hands out tests is spared importing torch."""
    if hasattr(config, "workerinput") or not config.getoption("numprocesses", None):
        config.pluginmanager.import_plugin("tests.setting")


def pytest_collection_modifyitems(items):
    def place(item):
        names = [name for name in (item.path.name, item.path.parent.name) if name in ORDER]
        return ORDER.index(names[0]) if names else len(ORDER)

    items.sort(key=place)


def pytest_runtest_setup():
    gc.freeze()  # accelerate and pytest force collections, which would go over every import
