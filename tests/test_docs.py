import doctest
import importlib
import re

import pytest
import torch

import sparse_sgld
from benchmarks.results.pages import PAGES, filled
from tests.helpers import ROOT

PUBLIC = [
    "", ".datasets", ".likelihoods", ".metrics", ".models", ".plots", ".posterior", ".regression",
    ".integrations.lightning", ".integrations.transformers", ".integrations.peft",
]  # fmt: skip


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.stem)
def test_a_pages_snippets_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(snippets(page)), {"__name__": "snippet"})
    assert capsys.readouterr().out


def test_tables_show_the_stored_results():
    texts = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
    stale = [name for name, text in texts.items() if filled(text) != text]
    assert not stale, "run python -m benchmarks.results"
    edited = texts["results.md"].replace(" ± ", "1 ± ")
    assert filled(edited) != edited
    edited = re.sub(r"(<!-- figure .*? -->)", r"\g<1>1", texts["README.md"])
    assert filled(edited) != edited


def test_the_readme_and_the_manual_are_short():
    def words(page):
        prose = re.sub(r"```.*?```|<!--.*?-->", "", page.read_text("utf-8"), flags=re.DOTALL)
        return sum(len(line.split()) for line in prose.splitlines() if not line.startswith("|"))

    assert words(PAGES[0]) <= 600
    assert sum(map(words, PAGES[1:])) <= 10_000


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    entries = dict(re.findall(r"^::: (\S+)(.*?)(?=^:::|\Z)", reference, re.DOTALL | re.MULTILINE))
    for module in (importlib.import_module(f"sparse_sgld{name}") for name in PUBLIC):
        for name in set(module.__all__) - {"likelihoods"}:
            path = "sparse_sgld.Posterior" if name == "Posterior" else f"{module.__name__}.{name}"
            item, listed = getattr(module, name), set(re.findall(r"\w+", entries[path]))
            if isinstance(item, type) and module.__name__ == "sparse_sgld":
                assert {x for x in vars(item) if x[0] != "_"} - {"get_lr"} <= listed, path


def documented():
    modules = [importlib.import_module(f"sparse_sgld{name}") for name in PUBLIC]
    return {name: getattr(module, name) for module in modules for name in module.__all__}


# Records and constants, what needs a download, and the callbacks, which their page runs.
WITHOUT_EXAMPLE = {"Interval", "Uncertainty", "MeanField", "Simulation", "CredibleSet"}
WITHOUT_EXAMPLE |= {"__version__", "FASHION_MNIST_CLASSES", "fashion_mnist", "PosteriorCallback"}


@pytest.mark.parametrize("name", sorted(documented().keys() - WITHOUT_EXAMPLE - {"likelihoods"}))
def test_the_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch, "nn": torch.nn, **vars(sparse_sgld), **documented()}
    runner, item = doctest.DocTestRunner(), names[name]
    for example in doctest.DocTestFinder().find(item, globs=names):
        runner.run(example)
    assert runner.tries
    assert not runner.failures
