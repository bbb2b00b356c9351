import json
import os

import pytest
import safetensors.torch
import torch
from torch import nn

from sparse_sgld import Posterior, SparseSGLD, atomic_write
from sparse_sgld.models import LeNet5
from tests.helpers import FIXTURES, assert_same, mlp, sampler_for, through_file, train

FIXTURE = FIXTURES / "posterior_v1.safetensors"


def test_format_1_opens_whole():
    posterior = Posterior.load(FIXTURE, mlp())
    assert (posterior.steps, posterior.chains) == ([8, 10, 12], [0, 0, 0])
    last = torch.load(FIXTURES / "sampler_v1.pt", weights_only=True)["model"]
    assert_same(posterior.load_sample(-1, mlp()).state_dict(), last)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("pause", [2, 13])
def test_a_resumed_run_keeps_its_samples(pause, dtype, tmp_path):
    def run(resume):
        model = mlp().to(dtype)
        sampler = sampler_for(model)
        posterior = Posterior(model, sampler, burn_in=3, thin=2, max_samples=4)
        train(model, sampler, pause, posterior)
        if resume:
            posterior.save(tmp_path / "posterior")
            posterior = Posterior.load(tmp_path / "posterior", model, sampler)
            posterior.load_state_dict(through_file(posterior.state_dict()))
        train(model, sampler, 25 - pause, posterior)
        return posterior.state_dict()

    assert_same(run(True), run(False))


def test_a_hundred_sparse_lenets_take_under_4_mb(tmp_path):
    model = LeNet5()
    sampler = SparseSGLD(model.parameters(), 0.01, 100, density=0.01, density_steps=0, screen=1)
    posterior = Posterior(model, sampler)
    for parameter in model.parameters():
        parameter.grad = torch.zeros_like(parameter)
    for _ in range(100):
        sampler.step()
        posterior.collect()
    posterior.save(tmp_path / "posterior")
    assert 1e6 < (tmp_path / "posterior").stat().st_size < 4e6


def newer(header, _):
    header["format_version"] = 7


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (newer, "version 7.*upgrade"),
        (lambda _, tensors: tensors["positions/0.weight"][-1:].fill_(240), "out of range"),
        (lambda _, tensors: tensors["positions/0.weight"][:1].fill_(255), "do not fit"),
        (lambda _, tensors: tensors["positions/0.weight"][1:2].fill_(0), "repeated"),
        (lambda _, tensors: tensors["counts/0.weight"].add_(1), "do not fit"),
        (lambda _, tensors: tensors["which/0.bias"].add_(1), "do not fit"),
        (lambda _, tensors: tensors.pop("values/2.bias"), "damaged"),
        (
            lambda header, _: header["shapes"].update({"0.bias": [5]}),
            "another architecture: '0.bias'",
        ),
        (lambda header, _: header["collection"].pop("thin"), "damaged"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(spoil, message, tmp_path):
    saved = Posterior.load(FIXTURE, mlp()).state_dict()
    header = json.loads(saved["header"])
    spoil(header, saved["tensors"])
    metadata = {"sparse_sgld.posterior": json.dumps(header)}
    safetensors.torch.save_file(saved["tensors"], tmp_path / "bad", metadata)
    with pytest.raises(ValueError, match=message):
        Posterior.load(tmp_path / "bad", mlp())


@pytest.mark.parametrize("length", [0, 5, 500, -1])
def test_a_truncated_file_is_refused(length, tmp_path):
    (tmp_path / "cut").write_bytes(FIXTURE.read_bytes()[:length])
    with pytest.raises(ValueError, match="truncated"):
        Posterior.load(tmp_path / "cut", mlp())


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    (tmp_path / "posterior").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        Posterior.load(FIXTURE, mlp()).save(tmp_path / "posterior")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def with_frozen_body(seed, width):
    model = mlp(seed, width)
    model[0].requires_grad_(False)
    return model


def adapted(width):
    model = with_frozen_body(0, width)
    sampler = SparseSGLD(model.parameters(), 1e-3, 100, density=0.1, total_steps=20, seed=0)
    posterior = Posterior(model, sampler)
    train(model, sampler, 20)
    return posterior


def test_a_large_frozen_body_goes_into_a_file_of_its_own_which_only_another_model_needs(tmp_path):
    posterior, x = adapted(10_000), torch.randn(4, 10)
    posterior.save(path := tmp_path / "adapter")
    posterior.save(tmp_path / "whole", frozen=True)
    assert path.stat().st_size < (tmp_path / "whole").stat().st_size - 440_000
    assert_same(Posterior.load(path, with_frozen_body(1, 10_000)).predict(x), posterior.predict(x))
    next(tmp_path.glob("frozen-*")).unlink()
    assert_same(Posterior.load(path, with_frozen_body(0, 10_000)).predict(x), posterior.predict(x))
    with pytest.raises(ValueError, match=r"'0\.weight' is not in the file.*same pretrained"):
        Posterior.load(path, with_frozen_body(1, 10_000))


def test_format_3_opens_on_its_frozen_body():
    model = with_frozen_body(0, 24)
    posterior = Posterior.load(FIXTURES / "posterior_v3.safetensors", model)
    stored = safetensors.torch.load_file(FIXTURES / "posterior_v3.safetensors")
    last, count = posterior.load_sample(-1, mlp(7)), stored["counts/2.weight"][-1]
    assert_same(last[0], model[0])
    assert_same(last[2].weight[last[2].weight != 0].detach(), stored["values/2.weight"][-count:])


@pytest.mark.skipif(os.name != "posix", reason="needs modes, and to see which processes live")
def test_saving_keeps_the_mode_and_clears_what_a_kill_left_but_no_live_write(tmp_path):
    posterior, path = Posterior.load(FIXTURE, mlp()), tmp_path / "p"
    posterior.save(path)
    path.chmod(0o600)
    if (child := os.fork()) == 0:
        with atomic_write(path):
            os._exit(0)
    os.waitpid(child, 0)
    assert len(list(tmp_path.iterdir())) == 2
    with atomic_write(path) as file:
        posterior.save(path)
        file.write(b"the later one")
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"the later one")
    assert path.stat().st_mode & 0o777 == 0o600


def test_saving_again_mends_a_damaged_frozen_body(tmp_path):
    def network():
        return nn.Sequential(nn.Linear(10, 10_000).requires_grad_(False), nn.Linear(10_000, 3))

    sampler = SparseSGLD.auto(model := network(), 16, 0.1, total_steps=2)
    posterior = Posterior(model, sampler)
    train(model, sampler, 2)
    posterior.save(tmp_path / "p")
    os.truncate(next(tmp_path.glob("frozen-*")), 1000)
    posterior.save(tmp_path / "p")
    assert len(Posterior.load(tmp_path / "p", network())) == len(posterior)


def test_format_6_opens_with_its_moments_its_correction_and_its_columns():
    posterior = Posterior.load(FIXTURES / "posterior_v6.safetensors", mlp())
    expected = torch.load(FIXTURES / "posterior_v6.pt")
    x = expected.pop("x")
    found = posterior.to_module(0.8)(x)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
    assert posterior._samples.columns == list("abcdefghij")
    assert posterior.summary(x).startswith("training rows")
