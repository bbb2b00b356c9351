"""The LeNet-5 example on a few images in the real format, with real kills."""

import gzip
import io
import json
import multiprocessing
import os
import random
import re
import resource
import signal
import time

import pytest
import torch

import devices
from lenet5_fashion_mnist import main
from sparse_sgld import Posterior, plots
from sparse_sgld.models import LeNet5
from tests.helpers import FIXTURES, assert_same
from tests.test_datasets import write_idx

RECIPE = """
steps = 40
batch_size = 10
checkpoint_every = 4
schedule = "sampling"
cycles = 2
sampler.density = 0.1
"""

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_idx(folder)
    (folder / "recipe.toml").write_text(RECIPE)
    return ["--data", str(folder), "--config", str(folder / "recipe.toml"), "--device", "cpu"]


@pytest.fixture(scope="module")
def unbroken(flags, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    main([*flags, "--out", str(folder)])
    return folder


@pytest.fixture
def no_drawing(monkeypatch):
    monkeypatch.setattr(plots.Figure, "savefig", lambda *_, **__: None)


def in_child(function):
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    return child


def checkpoint(folder):
    return torch.load(folder / "checkpoint.pt", weights_only=True)


@pytest.mark.parametrize(
    ("built_for", "advice"), [(None, "built without CUDA"), ("13.0", "CUDA 13.0.*driver")]
)
def test_it_says_why_it_leaves_a_gpu_idle(built_for, advice, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(devices, "has_nvidia_gpu", lambda: True)
    monkeypatch.setattr(torch.version, "cuda", built_for)
    assert devices.chosen_device() == torch.device("cpu")
    assert re.search(f"Running on cpu.*{advice}", capsys.readouterr().out, re.DOTALL)


def test_it_learns_and_writes_its_results(unbroken):
    scores = json.loads((unbroken / "metrics.json").read_text())
    assert min(scores["accuracy"], scores["ensemble_accuracy"]) > 0.9
    assert (scores["density"], scores["samples"]) == (pytest.approx(0.1), 4)
    assert {"nll", "ece", "auroc"} <= scores.keys()
    assert len(list(unbroken.glob("*.png"))) == 8


def test_after_kills_at_any_moment_the_result_is_the_same(flags, unbroken, no_drawing, tmp_path):
    arguments = [*flags, "--out", str(tmp_path), "--resume"]

    def killed_while_writing():
        os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
        main(arguments)

    moments = random.Random(0)
    for how in (signal.SIGKILL, "writing", signal.SIGINT, signal.SIGKILL, "writing"):
        child = in_child(killed_while_writing if how == "writing" else lambda: main(arguments))
        if how != "writing":
            time.sleep(moments.uniform(0.3, 0.8))
            os.kill(child.pid, how)
        child.join()
    assert list(tmp_path.glob(".*.partial"))
    main(arguments)
    assert_same(checkpoint(tmp_path), checkpoint(unbroken))
    assert (tmp_path / "metrics.json").read_text() == (unbroken / "metrics.json").read_text()
    assert not list(tmp_path.glob(".*.partial"))


def test_a_full_disk_leaves_the_last_checkpoint_and_the_run_can_be_extended(
    flags, no_drawing, tmp_path
):
    arguments = [*flags, "--out", str(tmp_path)]
    main([*arguments, "--steps", "10"])
    good = (tmp_path / "checkpoint.pt").read_bytes()

    def with_no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
        main([*arguments, "--steps", "21", "--resume"])

    child = in_child(with_no_room)
    child.join()
    assert child.exitcode == 1
    assert (tmp_path / "checkpoint.pt").read_bytes() == good
    main([*arguments, "--steps", "21", "--resume"])
    assert checkpoint(tmp_path)["sampler"]["sampler"]["steps"] == 21
    assert checkpoint(tmp_path)["sampler"]["sampler"]["plan"]["cycles"]["count"] == 4

    with pytest.raises(SystemExit, match="another recipe or seed"):
        main([*arguments, "--seed", "3", "--resume"])
    (tmp_path / "checkpoint.pt").write_bytes(good[:1000])
    with pytest.raises(SystemExit, match="damaged"):
        main([*arguments, "--resume"])


@pytest.mark.parametrize("version", [2, 3])
def test_a_checkpoint_with_a_plan_resumes(version, flags, no_drawing, tmp_path):
    saved = gzip.decompress((FIXTURES / f"example_checkpoint_v{version}.pt.gz").read_bytes())
    (tmp_path / "checkpoint.pt").write_bytes(saved)
    main([*flags[:2], "--out", str(tmp_path), "--resume", "--steps", "10"])
    posterior = Posterior.load(tmp_path / "posterior.safetensors", LeNet5())
    assert posterior.steps == [5, 10]
    before = torch.load(io.BytesIO(saved), weights_only=True)["model"]
    assert_same(posterior.load_sample(0, LeNet5()).state_dict(), before)


def test_a_checkpoint_of_format_1_resumes(flags, no_drawing, tmp_path):
    saved = gzip.decompress((FIXTURES / "example_checkpoint_v1.pt.gz").read_bytes())
    (tmp_path / "checkpoint.pt").write_bytes(saved)
    main([*flags[:2], "--out", str(tmp_path), "--resume", "--steps", "4"])
    posterior = Posterior.load(tmp_path / "posterior.safetensors", LeNet5())
    assert posterior.steps == [2, 4]
    before = torch.load(io.BytesIO(saved), weights_only=True)["model"]
    assert_same(posterior.load_sample(0, LeNet5()).state_dict(), before)
