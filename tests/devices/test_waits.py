"""An ordinary step does not wait for the device, and nothing that went wrong there stays unsaid."""

import math
from unittest import mock

import pytest
import torch
from torch import nn

from sparse_sgld import Posterior, SparseSGLD, sample
from sparse_sgld._chain import store
from tests.devices.waits import waits_of
from tests.helpers import assert_same, backward, batch, mlp, sampler_for, train


def waits_by_step(model, sampler, device):
    """The first steps set the run up."""
    train(model, sampler, 2)
    found = []
    for _ in range(2):
        backward(model)
        found.append(waits_of(sampler.step, device))
    return found


def test_waits_are_seen(accelerator):
    x = torch.ones(3, device=accelerator)
    assert not waits_of(lambda: x + 1, accelerator)
    for work in (lambda: float(x[0]), x.tolist, x.nonzero, lambda: x[x > 0]):
        assert waits_of(work, accelerator)


@pytest.mark.parametrize("way", ["plain", "the swap", "auto"])
def test_an_ordinary_step_does_not_wait(way, accelerator):
    model = mlp().to(accelerator)
    options = {"cycles": 1, "total_steps": 9000}
    sampler = {
        "plain": lambda: sampler_for(model),
        "the swap": lambda: SparseSGLD(model, 1e-3, 16, betas=(0.9, 0.99), **options),
        "auto": lambda: SparseSGLD.auto(model, 16, 0.5, **options),
    }[way]()
    train(model, sampler, 10 * (way == "the swap"))  # whose first steps read the densities
    assert waits_by_step(model, sampler, accelerator) == [[], []]


def test_auto_does_not_wait_while_it_watches_the_errors(accelerator):
    model = mlp().to(accelerator)
    sampler = SparseSGLD.auto(model, 16, 0.5, total_steps=20, cycles=1)
    train(model, sampler, 13)
    assert waits_by_step(model, sampler, accelerator) == [[], []]


@pytest.mark.filterwarnings("ignore:steps=.* leaves")
@pytest.mark.parametrize("where", ["cpu", "the device"])
def test_sample_does_not_wait_in_every_step(where, accelerator):
    model = nn.Sequential(*mlp(), nn.Softmax(1)).to(accelerator)
    data = tuple(x if where == "cpu" else x.to(accelerator) for x in batch())

    def waits(steps):
        options = {"steps": steps, "chains": 1, "temperature": 0}
        return len(waits_of(lambda: sample(model, data, 0.5, **options), accelerator))

    assert waits(20) > waits(40) - 10


def test_a_step_of_finetune_waits_twice_at_most(accelerator, monkeypatch):
    monkeypatch.setattr(store, "LEAST_IN_PART", 1)  # each layer is a part, as in a large model
    body = [nn.Linear(10, 10) for _ in range(3)]
    model = nn.Sequential(*body, nn.Linear(10, 3)).to(accelerator)
    sampler = SparseSGLD.finetune(model, 16, 0.5, new=model[-1].parameters(), total_steps=9000)
    assert max(map(len, waits_by_step(model, sampler, accelerator))) <= 2


@pytest.mark.parametrize("build", [SparseSGLD.auto, SparseSGLD.finetune])
@pytest.mark.parametrize("ending", ["a sample", "density"])
def test_a_skipped_last_step_is_reported_and_changes_nothing(build, ending, accelerator):
    model = mlp().to(accelerator)
    sampler = build(model, 16, 0.5, total_steps=3 if ending == "a sample" else 900)
    posterior = Posterior(model, sampler)
    train(model, sampler, 2)
    before = {name: x.cpu().clone() for name, x in model.state_dict().items()}
    model[0].weight.grad.fill_(math.nan)
    with pytest.raises(FloatingPointError, match=r"0\.weight"):
        sampler.step(), sampler.density()
    assert_same({name: x.cpu() for name, x in model.state_dict().items()}, before)
    assert len(posterior) == (ending == "a sample")


def test_capture_in_a_cuda_graph_is_refused():
    with (
        mock.patch("torch.cuda.is_initialized", return_value=True),
        mock.patch("torch.cuda.is_current_stream_capturing", return_value=True),
        pytest.raises(RuntimeError, match="CUDA graph"),
    ):
        sampler_for(mlp()).step()


def test_a_compiled_step_is_the_plain_step(device):
    models, graphs = (mlp().to(device), mlp().to(device)), []
    plain, other = map(sampler_for, models)
    step = torch.compile(lambda: other.step(), backend=lambda x, _: graphs.append(x) or x.forward)
    train(models[0], plain, 2)
    for number in range(2):
        backward(models[1], number)
        step()
    assert_same(*models)
    assert not graphs
