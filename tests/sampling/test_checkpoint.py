"""Going on after a kill."""

import itertools
import random

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from sparse_sgld import SparseSGLD, sample
from sparse_sgld.sampling import checkpoint
from tests.helpers import FIXTURES, mlp

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore:steps=.* leaves", "ignore:.*learned nothing"
)
X = torch.randn(150, 10, generator=torch.Generator().manual_seed(0))
Y = X[:, :3].argmax(1)


class Killed(BaseException):
    pass


def network(is_trained):
    model = nn.Sequential(mlp(), nn.Dropout(0.1), nn.BatchNorm1d(3))
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(20 * is_trained):
        optimizer.zero_grad()
        F.cross_entropy(model(X), Y).backward()
        optimizer.step()
    return model


def noisy(rows):
    x, y = torch.utils.data.default_collate(rows)
    return x + 0.01 * torch.randn_like(x), y


@pytest.fixture
def killing(monkeypatch):
    """Give a function that has a later step fail. Every step writes the file."""
    monkeypatch.setattr(checkpoint, "LEAST_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "TIMES_A_WRITE", 0)
    step = SparseSGLD.step

    def kill_at(number):
        counter = itertools.count()

        def perhaps(self):
            if next(counter) == number:
                raise Killed
            step(self)

        monkeypatch.setattr(SparseSGLD, "step", perhaps)
        return counter

    return kill_at


CALLS = {
    "cycles": (False, DataLoader(TensorDataset(X, Y), 40, collate_fn=noisy), {}),
    "forks": (True, (X, Y), {"pretrained": False}),
    "a teacher": (True, [(X[:70], Y[:70]), (X[70:], Y[70:])], {"teacher": True, "cost": "macs"}),
    "a trial without it": (True, (X[:50], Y[:50].where(X[:50, 9] < 1, 0)), {"pretrained": True}),
    "a regression": (False, (50 * X, 9 * X[:, :3]), {}),
}


@pytest.mark.parametrize("name", CALLS)
def test_after_kills_the_same_call_ends_at_the_same_result(name, killing, tmp_path):
    is_trained, data, options = CALLS[name]

    def call(**more):
        model = mlp() if name == "a regression" else network(is_trained)
        return sample(model, data, 0.4, steps=60, chains=2, **options, **more)

    expected = call(seed=5).state_dict()
    for number, seed in ((0, 5), (13, None), (7, None), (10, 5), (17, 5), (12, 5)):
        killing(number)
        with pytest.raises(Killed):
            call(checkpoint=tmp_path / "run", seed=seed)
    for left in (1, 0):
        counter = killing(-1)
        found = call(checkpoint=tmp_path / "run").state_dict()
        assert next(counter) == left
        assert found["header"] == expected["header"]
        torch.testing.assert_close(found["tensors"], expected["tensors"], rtol=0, atol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"density": 0.5}, "differed in its density"),
        ({"data": (X + 1, Y)}, "differed in its data"),
        ({"model": network(False), "teacher": True}, "weights"),
        ({"seed": 1}, "differed in its seed"),
    ],
)
def test_another_calls_file_is_refused_and_left_as_it_is(changes, message, tmp_path):
    call = {
        "model": network(True),
        "data": (X, Y),
        "density": 0.4,
        "steps": 0,
        "teacher": True,
        "seed": 0,
    }
    sample(**call, checkpoint=(path := tmp_path / "run"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        sample(**call | changes, checkpoint=path)
    assert path.read_bytes() == before


def test_a_file_that_is_no_checkpoint_is_refused(tmp_path):
    (path := tmp_path / "notes").write_text("mine")
    with pytest.raises(ValueError, match="cannot go on from"):
        sample(mlp(), (X, Y), 0.4, checkpoint=path)
    assert path.read_text() == "mine"


def test_format_1_goes_on(killing, tmp_path):
    (path := tmp_path / "run").write_bytes(
        (FIXTURES / "sample_checkpoint_v1.safetensors").read_bytes()
    )
    counter, rows = killing(-1), torch.arange(1500).view(150, 10) * 37 % 101 / 32 - 1.5
    posterior = sample(
        mlp(), (rows, rows[:, :3].argmax(1)), 0.4, steps=60, chains=2, checkpoint=path
    )
    assert (next(counter), posterior.chains) == (15, [0, 1])


def test_data_with_random_numbers_of_their_own_go_on_too(tmp_path):
    def shaken(rows):
        x, y = torch.utils.data.default_collate(rows)
        return x + 0.01 * random.SystemRandom().random(), y

    loader = DataLoader(TensorDataset(X, Y), 40, collate_fn=shaken)
    first, again = (sample(mlp(), loader, 0.4, steps=40, checkpoint=tmp_path / "run") for _ in "12")
    assert torch.equal(first.predict(X), again.predict(X))
