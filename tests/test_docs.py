import doctest
import importlib
import re

import pytest
import torch

import sparse_sgld
from sparse_sgld import metrics
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = [
    "", ".datasets", ".likelihoods", ".metrics", ".models", ".plots", ".posterior", ".regression",
    ".integrations.lightning", ".integrations.transformers",
]  # fmt: skip


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.stem)
def test_a_pages_snippets_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(snippets(page)), {"__name__": "snippet"})
    assert capsys.readouterr().out


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for module in (importlib.import_module(f"sparse_sgld{name}") for name in PUBLIC):
        for name in module.__all__:
            item = getattr(module, name)
            members = (
                vars(item) if isinstance(item, type) and module.__name__ == "sparse_sgld" else ()
            )
            for word in (name, *(m for m in members if not m.startswith("_") and m != "get_lr")):
                assert re.search(rf"\b{word}\b", reference), word


@pytest.mark.parametrize(
    "name", sorted({*sparse_sgld.__all__, "metrics"} - {"InputSchedule", "__version__"})
)
def test_the_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch, "nn": torch.nn, "metrics": metrics, **vars(sparse_sgld)}
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(names[name], globs=names):
        runner.run(example)
    assert runner.tries
    assert not runner.failures
