import io
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from sparse_sgld import Posterior, SamplingSchedule, SparseSGLD

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
WARM = {"temperature": 1, "slab_precision": "learn"}
# Any warning is an error, but for the one that the tests' very short cycles rightly get.
STRICT = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:cycles=.* leaves")


def mlp(seed=0, width=24):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(10, width), nn.Tanh(), nn.Linear(width, 3))


def batch(step=0, like=None):
    generator = torch.Generator().manual_seed(step)
    x = torch.randn(16, 10, generator=generator)
    y = x[:, :3].argmax(1)
    return (x, y) if like is None else (x.to(like), y.to(like.device))


def backward(model, step=0):
    x, y = batch(step, next(model.parameters()))
    model.zero_grad()
    loss = F.cross_entropy(model(x), y)
    loss.backward()
    return loss


def sampler_for(model, **options):
    usual = {"lr": 0.05, "num_data": 1000, "momentum": 0.9, "density": 0.2, "density_steps": 8}
    params = model.named_parameters() if isinstance(model, nn.Module) else model
    return SparseSGLD(params, **{**usual, "screen": 0.2, "seed": 1, **options})


def train(model, sampler, steps, posterior=None):
    for _ in range(steps):
        sampler.step(lambda step=sampler.steps: backward(model, step))
        if posterior is not None:
            posterior.collect()


def scheduled(model, steps=40, cycles=2, **options):
    sampler = SparseSGLD.auto(model.named_parameters(), 1000, 0.2, **{"seed": 1, **options})
    return sampler, SamplingSchedule(sampler, steps, cycles)


class Run:
    """The README's loop."""

    PARTS = "model", "sampler", "schedule", "posterior"

    def __init__(self, seed=0, **options):
        self.model = mlp(seed)
        self.sampler, self.schedule = scheduled(self.model, **options)
        self.posterior = Posterior(self.model, self.sampler, schedule=self.schedule)

    def on(self, steps, batch_number=None):
        for _ in range(steps):
            backward(self.model, self.sampler.steps if batch_number is None else batch_number)
            self.sampler.step()
            self.schedule.step()
            self.posterior.collect()
        return self

    def state_dict(self):
        return {name: getattr(self, name).state_dict() for name in self.PARTS}

    def load_state_dict(self, saved):
        for name in self.PARTS:
            getattr(self, name).load_state_dict(saved[name])


def through_file(state):
    buffer = io.BytesIO()
    torch.save(state, buffer)
    buffer.seek(0)
    return torch.load(buffer, weights_only=True)


def in_onnx_runtime(program, x):
    import onnxruntime

    proto = torch.onnx.export(program, dynamo=True, verbose=False).model_proto
    session = onnxruntime.InferenceSession(proto.SerializeToString())
    return torch.tensor(session.run(None, {session.get_inputs()[0].name: x.numpy()})[0])


def assert_same(first, second):
    """Nested containers of tensors and plain values are equal, bit for bit.

    A posterior's moments are left out: a resumed run gathers them from the batches that it saw.
    """
    if isinstance(first, nn.Module | torch.optim.Optimizer):
        assert_same(first.state_dict(), second.state_dict())
    elif isinstance(first, dict):
        assert first.keys() == second.keys()
        for key in (key for key in first if not str(key).startswith("moments/")):
            assert_same(first[key], second[key])
    elif isinstance(first, torch.Tensor):
        torch.testing.assert_close(first, second, rtol=0, atol=0, check_device=False)
    else:
        assert first == second


def assert_inactive_are_zero(sampler):
    for group in sampler.param_groups:
        for parameter in group["params"]:
            assert not parameter[~sampler.mask(parameter)].any()
