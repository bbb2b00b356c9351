"""What `make test-gpu` leaves behind, and when its figures may be stored."""

import json
import subprocess
import sys

import pytest

from benchmarks import gpu, results
from tests.helpers import ROOT

ROW = {"table": "The step", "model": "large", "wall time": 1.5}


@pytest.fixture
def killed(tmp_path, monkeypatch):
    """A report of a run that was killed while it wrote its second row."""

    def timed(folder, *_):
        (folder / "figures.jsonl").write_text(f'{json.dumps(ROW)}\n{{"table": "The st')
        raise KeyboardInterrupt

    monkeypatch.setattr(gpu, "tested", lambda *_: gpu._run("tests", ["-c", ""], tmp_path, 60))
    monkeypatch.setattr(gpu, "timed", timed)
    with pytest.raises(KeyboardInterrupt):
        gpu.check(tmp_path, "mps", None)
    monkeypatch.setattr(results, "STORED", tmp_path)
    return tmp_path


def test_a_kill_leaves_what_was_done_and_that_can_be_stored(killed):
    assert "tests: passed" in (killed / "report.md").read_text()
    assert "timing: has not finished" in (killed / "report.md").read_text()
    gpu.main(["--store", str(killed)])
    stored = json.loads((killed / "gpu.json").read_text())
    assert stored["rows"] == [ROW]
    assert stored["hardware"].startswith("MPS")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"device": "cpu"}, "rehearsal"),
        ({"source": "0"}, "other source"),
        ({"stages": {"tests": "failed"}}, "did not pass"),
    ],
)
def test_figures_that_would_mislead_are_not_stored(change, cause, killed):
    run = json.loads((killed / "run.json").read_text())
    (killed / "run.json").write_text(json.dumps(run | change))
    with pytest.raises(ValueError, match=cause):
        gpu.store_figures(killed)


def test_a_stage_is_stopped_at_its_limit(tmp_path):
    assert "stopped" in gpu._run("timing", ["-c", "import time; time.sleep(9)"], tmp_path, 0.1)


def test_a_missing_package_skips_a_test_only_if_asked(tmp_path):
    (tmp_path / "conftest.py").write_text(
        "from tests.conftest import pytest_addoption, pytest_runtest_call"
    )
    (tmp_path / "test_it.py").write_text("def test_it():\n    import no_such_package")
    command = [sys.executable, "-m", "pytest", "-rs", "--disable-plugin-autoload", tmp_path]
    skipping, failing = (
        subprocess.run([*command, *flags], cwd=ROOT, capture_output=True, text=True).stdout
        for flags in (["--skip-missing"], [])
    )
    assert "test_it needs no_such_package" in skipping
    assert "1 failed" in failing
