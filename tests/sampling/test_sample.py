"""What `sample` takes, what it leaves alone, and what it refuses."""

import copy
import random
import re

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

from sparse_sgld import Posterior, Units, sample, shrink
from tests.helpers import assert_same, mlp

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore:steps=.* leaves", "ignore:.*learned nothing"
)
X = torch.randn(200, 10, generator=torch.Generator().manual_seed(0))
Y = X[:, :3].argmax(1)
ROWS = TensorDataset(X, Y)
QUICK = {"steps": 40, "chains": 2, "seed": 0, "temperature": 0.001}


class Named(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = mlp()

    def forward(self, x, mask=1):
        return {"logits": self.layers(x * mask)}


class Stream:
    def __iter__(self):
        while True:
            yield from zip(X.split(50), Y.split(50), strict=True)


def accuracy(posterior, x=X, y=Y):
    return float((posterior.predict_proba(x).argmax(1) == y).float().mean())


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ((X, Y), {}),
        ((X.double().numpy(), Y.numpy()), {}),
        ((pd.DataFrame(X.numpy()), pd.Series(Y.numpy())), {}),
        ((X, Y.tolist()), {}),
        (((X, torch.ones(200, 1)), Y), {}),
        ({"x": X, "labels": Y}, {}),
        (ROWS, {}),
        (DataLoader(ROWS, 32, shuffle=True), {}),
        (DataLoader([{"x": x, "labels": y} for x, y in ROWS], 32), {}),
        ([(X[:100], Y[:100]), (X[100:], Y[100:])], {}),
        (Stream(), {"num_data": 200}),
        (
            (X, Y),
            {"loss": lambda model, batch: F.cross_entropy(model(batch[0])["logits"], batch[1])},
        ),
    ],
)
def test_it_learns_from_data_in_any_form(data, options):
    posterior = sample(Named(), data, 0.3, **QUICK | {"steps": 120}, **options)
    assert accuracy(posterior) > 0.8
    assert posterior.chains == [0, 1]
    assert "200 rows" in " ".join(posterior.summary(X).split())
    assert (
        sum(int(p.count_nonzero()) for p in posterior.load_sample(0, Named()).parameters()) == 101
    )


def test_its_posterior_takes_the_same_arrays():
    x, y = pd.DataFrame(X.double().numpy()), pd.Series(Y.numpy())
    posterior = sample(mlp(), (x, y), 0.3, **QUICK)
    assert_same(posterior.log_likelihood(x, y), posterior.log_likelihood(X, Y))


def test_a_subset_counts_its_own_rows():
    loader = DataLoader(ROWS, 32, sampler=SubsetRandomSampler(range(70)))
    assert "70 rows" in " ".join(sample(mlp(), loader, 0.3, **QUICK).summary(X).split())


def test_it_repeats_under_a_seed_and_leaves_the_model_and_all_generators_alone():
    def noisy(rows):
        x, y = torch.utils.data.default_collate(rows)
        return x + 0.01 * (np.random.rand() + random.random() + torch.rand(())), y

    def states():
        own = torch.get_rng_state(), generator.get_state(), np.random.get_state()[1]
        return [x.tolist() for x in own], random.getstate()

    model = nn.Sequential(nn.Dropout(0.1).eval(), nn.BatchNorm1d(10), mlp())
    generator, before = torch.Generator(), copy.deepcopy(model)
    loader = DataLoader(ROWS, 199, shuffle=True, collate_fn=noisy, generator=generator)
    found = []
    for number, seed in enumerate([3, 3, 4, None, None]):
        torch.manual_seed(number if seed else 0), np.random.seed(number), random.seed(number)
        expected = states()
        with torch.inference_mode():
            found.append(sample(model, loader, 0.5, **QUICK | {"seed": seed}).predict(X).tolist())
        assert states() == expected
    assert found[0] == found[1] != found[2] != found[3] != found[4]
    assert_same(model, before)
    assert [layer.training for layer in model] == [False, True, True]
    assert all(parameter.grad is None for parameter in model.parameters())


def test_batch_norm_trains_unless_it_is_frozen():
    model = nn.Sequential(nn.BatchNorm1d(10).requires_grad_(False), mlp(), nn.BatchNorm1d(3)).eval()
    last = sample(model, (X + 1, Y), 0.5, **QUICK).load_sample(-1, copy.deepcopy(model))
    assert_same(last[0], model[0])
    assert last[2].running_mean.any()
    assert accuracy(sample(model, DataLoader(ROWS, 1), 0.5, **QUICK)) > 0.5


@pytest.mark.parametrize(("calls", "chains"), [(10, 0), (50, 2)])
def test_ctrl_c_loses_no_finished_chain(calls, chains):
    left = iter(range(calls))

    def loss(model, batch):
        if model.training and next(left, None) is None:
            raise KeyboardInterrupt
        return F.cross_entropy(model(batch[0]), batch[1])

    with (
        pytest.warns(RuntimeWarning, match="2 of its 4")
        if chains
        else pytest.raises(KeyboardInterrupt)
    ):
        assert len(sample(mlp(), (X, Y), 0.3, loss=loss, steps=80, temperature=0)) == chains


def test_separate_jobs_merge(tmp_path):
    for seed in (0, 1):
        sample(mlp(), (X, Y), 0.3, **QUICK | {"chains": 1, "seed": seed}).save(tmp_path / str(seed))
    merged = Posterior.merge(Posterior.load(path, mlp()) for path in tmp_path.iterdir())
    assert merged.chains == [0, 1]
    assert not torch.allclose(*merged.predict(X), atol=0.05)


def test_units_are_those_of_the_users_model():
    model = mlp()
    posterior = sample(model, (X, Y), 0.5, units=Units(model, X[:2]), **QUICK)
    assert_same(model, mlp())
    assert shrink(posterior.load_sample(0, model), X[:2])[0].out_features <= 12


@pytest.mark.parametrize(
    ("end", "y"),
    [
        ([nn.Linear(3, 1)], (Y == 0).float()),
        ([nn.Linear(3, 1)], Y == 0),
        ([nn.Linear(3, 1), nn.Sigmoid()], (Y == 0).float()[:, None]),
        ([nn.Linear(3, 2), nn.Softmax(-1)], (Y == 0).long()),
        ([nn.Linear(3, 2), nn.LogSoftmax(-1)], (Y == 0).long()),
    ],
)
def test_two_classes_may_be_written_in_any_usual_way(end, y):
    posterior = sample(nn.Sequential(mlp(), *end), (X, y), 0.5, **QUICK | {"steps": 300})
    errors = (posterior.predict_proba(X)[:, -1] - (Y == 0).float()).abs()
    assert errors.mean() < 0.15


def test_the_classes_of_images_are_found_along_their_channels():
    images = X.view(20, 4, 5, 5)
    posterior = sample(nn.Conv2d(4, 4, 1), (images, images.argmax(1)), 0.9, **QUICK)
    torch.testing.assert_close(posterior.predict_proba(images).sum(1), torch.ones(20, 5, 5))


def test_it_shows_a_bar_that_ends_at_its_steps(capsys):
    sample(mlp(), (X, Y), 0.3, progress=True, steps=60, chains=2)
    assert re.search(r"60/60.*loss \d", capsys.readouterr().err)


def test_too_few_steps_warn():
    with pytest.warns(RuntimeWarning, match="steps=40 leaves 20 for each chain"):
        sample(mlp(), (X, Y), 0.3, **QUICK)


class Once:
    def __init__(self):
        self.batches = iter([(X, Y)])

    def __iter__(self):
        return self.batches


class Tokens(nn.Embedding):
    def forward(self, input_ids):
        return super().forward(input_ids)


def spoiled(values, value):
    return torch.cat([values[:-1], torch.full_like(values[-1:], value)])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": []}, "no batch"),
        ({"data": (X[:0], Y[:0])}, "no batch"),
        ({"data": DataLoader(ROWS, 999, drop_last=True)}, "drop_last"),
        ({"data": iter([(X, Y)])}, "only once"),
        ({"data": Once()}, "only once"),
        ({"data": Stream()}, "give that as num_data"),
        ({"data": 5}, "DataLoader or a pair"),
        ({"data": X}, "no targets"),
        ({"data": (X, Y[:50])}, "one target for each input"),
        ({"data": (X, np.array(["cat"] * 200))}, "number the classes"),
        ({"data": (X, spoiled(Y, 3))}, "from 0 to 3, and the model has 3 classes"),
        ({"data": (X, Y - 1)}, "from -1 to 1"),
        ({"data": (X, Y + 0.5)}, "class labels"),
        ({"data": (X, spoiled(Y, 255))}, "255 marks what has no label, write -100"),
        ({"data": (X, Y, Y % 2)}, "2 items after the inputs"),
        ({"validation": (spoiled(X, torch.nan), Y)}, "NaN or infinity"),
        ({"data": (spoiled(X, torch.nan), Y)}, "NaN or infinity"),
        ({"data": (X, spoiled(X[:, :3], torch.inf))}, "NaN or infinity"),
        ({"data": (X, torch.full((200, 3), 2.0))}, "all targets are the same"),
        ({"model": nn.Linear(10, 1)}, r"y\.float"),
        ({"model": mlp().requires_grad_(False)}, "frozen"),
        (
            {"model": nn.Sequential(mlp(), nn.Sigmoid()), "data": (X, (X[:, :3] > 0) * 1.0)},
            "logits",
        ),
        ({"model": nn.Sequential(mlp(), nn.ReLU()), "data": (X, 99 * X[:, :3])}, "Standardise"),
        (
            {"model": Tokens(3, 3), "data": dict.fromkeys(["input_ids", "labels"], Y[:, None])},
            "shifts",
        ),
        ({"loss": nn.CrossEntropyLoss()}, "function of the model and a batch"),
        ({"loss": lambda model, batch: model(batch[0])}, "one differentiable number"),
        ({"density": 0}, "density must be"),
        ({"steps": 5}, "steps must be"),
        ({"total_steps": 50}, "give steps"),
        ({"pretrained": mlp().parameters()}, "not among params"),
        ({"rho": 0.9}, "Adadelta"),
    ],
)
def test_bad_input_is_refused_before_any_step(changes, message, monkeypatch):
    monkeypatch.setattr("sparse_sgld.SparseSGLD.step", None)
    with pytest.raises((TypeError, ValueError), match=message):
        sample(**{"model": mlp(), "data": (X, Y), "density": 0.3} | changes)
