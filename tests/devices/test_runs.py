"""Every way in gives on a device what it gives on the CPU."""

import json
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pack_sequence
from torch.testing import assert_close
from torch.utils._python_dispatch import _disable_current_modes

from lenet5_fashion_mnist import main
from sparse_sgld import (
    Posterior,
    SamplingSchedule,
    SparseSGLD,
    Units,
    _kernels,
    likelihoods,
    sample,
    shrink,
    to_sparse,
)
from tests.helpers import (
    WARM,
    Run,
    assert_same,
    batch,
    mlp,
    sampler_for,
    scheduled,
    through_file,
    train,
)
from tests.kernels.cases import CASES, assert_same_chain, run
from tests.kernels.emulated import lacking_on_mps
from tests.test_datasets import write_idx

X, Y = batch()
NEAR = {"atol": 1e-3, "rtol": 0}


def test_the_table_of_operators_can_say_no():
    aten = torch.ops.aten
    assert lacking_on_mps([aten._cudnn_rnn.default, aten.add.Tensor]) == ["_cudnn_rnn"]


@pytest.mark.parametrize("case", CASES)
def test_the_step(case, accelerator):
    is_fused = _kernels.choose(accelerator, torch.float32) is not _kernels.Reference
    assert is_fused == (accelerator.type == "cuda")
    steps, rows = (8, 71) if is_fused else (3, 3)
    assert_same_chain(
        through_file(run(case, steps, accelerator, rows)), run(case, steps, rows=rows)
    )


@pytest.mark.parametrize("build", [SparseSGLD.auto, SparseSGLD.finetune])
def test_a_resumed_run_is_the_same_and_its_file_opens_on_the_cpu(build, accelerator, tmp_path):
    def started():
        model = mlp().to(accelerator)
        sampler = build(model, 16, 0.5, total_steps=6, seed=0)
        return model, sampler, Posterior(model, sampler)

    whole, resumed = started(), started()
    train(*whole[:2], 3)
    for own, other in zip(resumed, whole, strict=True):
        own.load_state_dict(through_file(other.state_dict()))
    for model, sampler, _ in (whole, resumed):
        train(model, sampler, 3)
    model, sampler, posterior = resumed
    assert_same(posterior.predict(X), whole[2].predict(X))
    posterior.save(tmp_path / "file")
    on_cpu = Posterior.load(tmp_path / "file", mlp())
    assert_close(posterior.uncertainty(X), on_cpu.uncertainty(X), **NEAR)
    assert_close(posterior.std(), on_cpu.std())
    assert_close(posterior.load_sample(0, model)(X.to(accelerator)).cpu(), on_cpu.predict(X)[0])
    assert "0.weight" in sampler.summary()


def test_a_served_regression(accelerator):
    def served(device):
        model, noise = mlp().to(device), likelihoods.Gaussian().to(device)
        sampler = SparseSGLD.auto(model, 16, 0.5, likelihood=noise, total_steps=4, seed=0)
        posterior, x = Posterior(model, sampler), X.to(device)
        for _ in range(4):
            sampler.zero_grad()
            noise(model(x), x[:, :3]).backward()
            sampler.step()
        posterior.calibrate(X, X[:, :3].double())  # as from NumPy, which MPS cannot hold
        return {name: y.cpu() for name, y in posterior.to_module(0.5)(x).items()}

    assert_close(served(accelerator), served("cpu"), **NEAR)


def test_the_schedule_and_the_learned_prior(accelerator):
    model = mlp().to(accelerator)
    sampler, schedule = scheduled(model, steps=10, **WARM)
    posterior = Posterior(model, sampler, schedule=schedule)
    sampler.register_step_post_hook(lambda *_: schedule.step())
    train(model, sampler, 10, posterior)
    assert "density" in posterior.summary(X)
    assert_close(posterior.predict(X), Run(steps=10, **WARM).on(10).posterior.predict(X), **NEAR)


def test_whole_units(accelerator):
    def outputs(device):
        model, x = mlp().to(device), X.to(device)
        sampler = sampler_for(model, units=Units(model, x, inputs=True), init="empty")
        train(model, sampler, 3)
        return shrink(model, x)(x).cpu()

    assert_close(outputs(accelerator), outputs("cpu"), **NEAR)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast(dtype, device):
    model, x, y = mlp().to(device), X.to(device), Y.to(device)
    sampler = SparseSGLD.auto(model, 16, 0.5, total_steps=60)
    scaler = torch.amp.GradScaler(device, 256, enabled=dtype == torch.float16 and device != "mps")
    posterior = Posterior(model, sampler)
    for _ in range(60):
        sampler.zero_grad()
        with torch.autocast(device, dtype):
            loss = F.cross_entropy(model(x), y)
        scaler.scale(loss).backward()
        scaler.step(sampler)
        scaler.update()
    with torch.autocast(device, dtype):
        assert (posterior.predict_proba(X).argmax(1) == Y).float().mean() > 0.9
    assert sampler.density() == pytest.approx(0.5, abs=0.01)


def test_the_example(accelerator, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    write_idx(tmp_path)
    flags = ["--data", str(tmp_path), "--out", str(tmp_path), "--device", accelerator.type]
    main([*flags, "--steps", "4"])
    main([*flags, "--steps", "5", "--resume"])
    density = json.loads((tmp_path / "metrics.json").read_text())["density"]
    assert density == pytest.approx(0.01, 1e-3)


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
        assert "density" in loaded.summary(x)
        results = loaded.predict(x)[-1], loaded.std()["0.bias"], loaded.diagnostics(x)["ess"]
    torch.testing.assert_close(results[0], model(x))
    assert all(result.is_cpu for result in results)


@pytest.mark.filterwarnings("ignore:steps=.* leaves")
def test_sample_moves_its_batches_to_the_model(accelerator):
    options = {"steps": 10, "chains": 1, "seed": 0, "temperature": 0}
    outputs = sample(mlp().to(accelerator), (X, Y), 0.5, **options).predict(X)
    assert_close(outputs, sample(mlp(), (X, Y), 0.5, **options).predict(X), **NEAR)


def test_a_fine_tuned_model_may_move_between_steps(accelerator):
    def outputs(device):
        model = mlp()
        sampler = SparseSGLD.finetune(model, 16, 0.3, total_steps=9, seed=0)
        train(model, sampler, 1)
        sampler.zero_grad()
        for parameter in model.parameters():  # as `to` does on a real device
            torch.utils.swap_tensors(parameter, torch.nn.Parameter(parameter.detach().to(device)))
        train(model, sampler, 2)
        return model(X.to(device)).cpu()

    assert_close(outputs(accelerator), outputs("cpu"), **NEAR)


@pytest.mark.filterwarnings("ignore:steps=.* leaves")
def test_a_packed_sequence_keeps_its_batch_sizes_on_the_cpu(accelerator):
    class FirstTokens(nn.Linear):
        def forward(self, x, state=None):
            return super().forward(x.data[: int(x.batch_sizes[0])])

    model, packed = FirstTokens(10, 3).to(accelerator), pack_sequence(X.split(2))
    posterior = sample(model, [(packed, Y[:8])], 0.5, steps=10, chains=1, temperature=0)
    assert "on 8 rows" in " ".join(posterior.summary(packed).split())
    assert_close(posterior.predict([(packed, Y[:8])]), posterior.predict(packed))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cells, self.head = nn.LSTM(2, 6, 2, batch_first=True, dropout=0.5), nn.Linear(6, 3)

    def forward(self, x):
        return self.head(self.cells(x.view(len(x), 5, 2))[0][:, -1])


@pytest.mark.filterwarnings("error:RNN module weights", "ignore:steps=.* leaves")
@pytest.mark.parametrize("way", ["sample", "finetune"])
def test_a_served_recurrent_network_is_differentiable(way, fast_device):
    model, x = Recurrent().to(fast_device), X.to(fast_device, copy=True).requires_grad_()
    if way == "sample":
        with mock.patch.object(nn.LSTM, "flatten_parameters", autospec=True) as flatten:
            flatten.side_effect = nn.RNNBase.flatten_parameters
            posterior = sample(model, (X, Y), 0.5, steps=10, chains=1)
        assert flatten.called
    else:
        sampler = SparseSGLD.finetune(model, 16, 0.5, total_steps=4)
        posterior = Posterior(model, sampler)
        train(model, sampler, 4)
    modes = set()  # cuDNN differentiates only in training mode
    handle = nn.modules.module.register_module_forward_pre_hook(
        lambda layer, _: modes.add(layer.training) if isinstance(layer, nn.LSTM) else None
    )
    with handle:
        outputs = posterior.to_module()(x)["samples"]
    assert modes == {True}
    assert_close(outputs.detach().cpu(), posterior.predict(X), **NEAR)  # without dropout
    assert torch.autograd.grad(outputs.sum(), x)[0].any()


def test_a_sparse_copy_that_was_made_on_a_device_runs_sparse_on_the_cpu(accelerator):
    layer = nn.Linear(1024, 1024)
    layer.weight.data *= torch.rand(1024, 1024) < 0.01
    served = to_sparse(layer.to(accelerator)).cpu()
    with _disable_current_modes(), mock.patch.object(F, "linear", wraps=F.linear) as dense:
        served(torch.randn(256, 1024))
    assert not dense.called


@pytest.mark.filterwarnings("ignore:.*learned nothing")
def test_a_solved_start_its_teacher_and_a_budget_in_operations(accelerator, tmp_path):
    layers = nn.Unflatten(1, (2, 5)), nn.Conv1d(2, 8, 3), nn.Tanh(), nn.Flatten(), nn.Linear(24, 3)
    model, x = nn.Sequential(*layers).to(accelerator), torch.randn(64, 10)
    options = {"teacher": True, "cost": "macs", "checkpoint": tmp_path / "run"}
    posterior = sample(model, x, 0.7, steps=10, chains=1, **options)
    wanted = model(x.to(accelerator)).detach().cpu()
    assert (posterior.predict(x)[0] - wanted).square().mean() < 0.15 * wanted.var(0).mean()
