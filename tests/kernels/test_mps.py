"""Every operator that would run on a device has a kernel for MPS, by torch's own table."""

import json
from pathlib import Path

import pytest
import torch
import torchgen
import yaml

from lenet5_fashion_mnist import main
from sparse_sgld import Posterior, SamplingSchedule, Units, sample, shrink
from tests.helpers import WARM, Run, batch, mlp, sampler_for, scheduled, through_file, train
from tests.kernels.cases import CASES, assert_same_chain, run
from tests.kernels.emulated import DEVICE, Emulation
from tests.test_datasets import write_idx

ANYWHERE = "MPS", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional"


@pytest.fixture(scope="module")
def lacking():
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    table = {entry["func"].partition("(")[0]: entry for entry in entries}

    def has_kernel(name):
        entry = table[name]
        keys = {key.strip() for keys in entry.get("dispatch", {}) for key in keys.split(",")}
        if keys & {*ANYWHERE, "CompositeImplicitAutograd"}:
            return True
        if "structured_delegate" in entry:
            return has_kernel(entry["structured_delegate"])
        return "dispatch" not in entry

    def lacking(operators):
        names = {op.name().removeprefix("aten::") for op in operators}
        return sorted(name for name in names if not has_kernel(name))

    return lacking


def test_the_table_can_say_no(lacking):
    aten = torch.ops.aten
    assert lacking([aten._cudnn_rnn.default, aten.add.Tensor, aten.add_.Tensor]) == ["_cudnn_rnn"]


@pytest.mark.parametrize("case", CASES)
def test_the_step(case, lacking):
    with Emulation() as device:
        state = through_file(run(case, 3, DEVICE))
    assert not lacking(device.operators)
    assert_same_chain(state, run(case, 3))


def test_the_posterior_and_a_checkpoint(lacking, tmp_path):
    with Emulation() as device:
        model = mlp().to(DEVICE)
        sampler = sampler_for(model, precondition=True, lr=0.005, density_steps=0)
        sampler.load_state_dict(through_file(sampler.state_dict()))
        posterior = Posterior(model, sampler)
        train(model, sampler, 2, posterior)
        sampler.load_state_dict(through_file(sampler.state_dict()))
        train(model, sampler, 1, posterior)
        posterior.save(tmp_path / "posterior.safetensors")
        posterior.uncertainty(batch()[0]), posterior.predict_interval(batch()[0], noise_std=1)
        posterior.std(), posterior.load_sample(0, model), sampler.summary()
        outputs = posterior.predict(batch()[0])
    assert not lacking(device.operators)
    on_the_cpu = Posterior.load(tmp_path / "posterior.safetensors", mlp())
    torch.testing.assert_close(outputs, on_the_cpu.predict(batch()[0]))


def test_the_schedule_and_the_learned_prior(lacking):
    with Emulation() as device:
        model = mlp().to(DEVICE)
        sampler, schedule = scheduled(model, steps=10, **WARM)
        posterior = Posterior(model, sampler, schedule=schedule)
        sampler.register_step_post_hook(lambda *_: schedule.step())
        train(model, sampler, 10, posterior)
        posterior.summary(batch()[0])
        outputs = posterior.predict(batch()[0])
    assert not lacking(device.operators)
    expected = Run(steps=10, **WARM).on(10).posterior.predict(batch()[0])
    torch.testing.assert_close(outputs, expected, atol=1e-3, rtol=0)


def test_whole_units(lacking):
    def outputs(device):
        model, x = mlp().to(device), batch()[0].to(device)
        sampler = sampler_for(model, units=Units(model, x, inputs=True), init="empty")
        train(model, sampler, 3)
        return shrink(model, x)(x).cpu()

    with Emulation() as device:
        emulated = outputs(DEVICE)
    assert not lacking(device.operators)
    torch.testing.assert_close(emulated, outputs("cpu"))


def test_the_example(lacking, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    write_idx(tmp_path)
    flags = ["--data", str(tmp_path), "--out", str(tmp_path), "--device", "meta"]
    with Emulation() as device:
        main([*flags, "--steps", "4"])
        main([*flags, "--steps", "5", "--resume"])
    assert not lacking(device.operators)
    assert json.loads((tmp_path / "metrics.json").read_text())["density"] == pytest.approx(
        0.01, 1e-3
    )


def test_the_default_device_reaches_nothing(tmp_path):
    x = batch()[0]
    model = mlp()
    for parameter in model.parameters():
        parameter.grad = torch.ones_like(parameter)
    with torch.device("meta"):
        sampler = sampler_for(model, precondition=True, seed=None, **WARM)
        schedule = SamplingSchedule(sampler, 20, 2)
        posterior = Posterior(model, sampler, schedule=schedule)
        for _ in range(20):
            sampler.load_state_dict(sampler.state_dict())
            sampler.step()
            schedule.step()
            posterior.collect()
        posterior.save(tmp_path / "posterior.safetensors")
        loaded = Posterior.load(tmp_path / "posterior.safetensors", model)
        assert "ran at" in loaded.summary(x)
        results = loaded.predict(x)[-1], loaded.std()["0.bias"], loaded.diagnostics(x)["ess"]
    torch.testing.assert_close(results[0], model(x))
    assert all(result.is_cpu for result in results)


@pytest.mark.filterwarnings("ignore:steps=.* leaves")
def test_sample_moves_its_batches_to_the_model(lacking):
    x, y = batch()
    options = {"steps": 10, "chains": 1, "seed": 0, "temperature": 0}
    with Emulation() as device:
        outputs = sample(mlp().to(DEVICE), (x, y), 0.5, **options).predict(x)
    assert not lacking(device.operators)
    expected = sample(mlp(), (x, y), 0.5, **options).predict(x)
    torch.testing.assert_close(outputs, expected, atol=1e-3, rtol=0)
