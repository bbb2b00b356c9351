"""Data as people have it gives what the clean data give."""

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils import data as loading
from torch.utils.data import DataLoader, Subset, TensorDataset

from sparse_sgld import Posterior, likelihoods, sample
from sparse_sgld.sampling.batches import Batches
from sparse_sgld.sampling.sources import source_of
from tests.helpers import assert_same

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:steps=.* leaves")
X, NEW = torch.randn(2, 300, 4, generator=torch.Generator().manual_seed(0))
Y, REAL = X[:, :3].argmax(1), X[:, :1].abs() + 0.2 * NEW[:, :1]
ORDER = Y.argsort()
SORTED = TensorDataset(X[ORDER], Y[ORDER])
QUICK = {"steps": 100, "chains": 1, "seed": 0, "temperature": 0.001}


def network(outputs=3):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, outputs))


def said(posterior, *data):
    return " ".join(posterior.summary(*data).split())


@settings(max_examples=5)
@given(
    st.lists(st.sampled_from([1e-3, 1, 50, 1e4]), min_size=5, max_size=5),
    st.sampled_from([0, -30, 200]),
    st.sampled_from([1, 7, 64]),
)
def test_units_order_and_batch_size_change_nothing_that_matters(scales, offset, batch_size):
    scale, size, order = torch.tensor(scales[:4]), scales[4], REAL[:, 0].argsort()
    x, y = (X[order] + offset) * scale, (REAL[order] + offset) * size
    loader = DataLoader(TensorDataset(x, y), batch_size)
    posterior = sample(network(1), loader, 0.3, steps=400, chains=1, seed=0)
    found = posterior.predict_interval((NEW + offset) * scale)
    assert (found.mean / size - offset - NEW[:, :1].abs()).abs().mean() < 0.08
    assert ((found.upper - found.lower) / size).median() == pytest.approx(2 * 1.96 * 0.2, rel=0.2)
    assert (
        sum(int(p.count_nonzero()) for p in posterior.load_sample(0, network(1)).parameters()) <= 58
    )


class Stream(loading.IterableDataset):
    def __iter__(self):
        return iter(SORTED)


@pytest.mark.parametrize(
    "data",
    [
        DataLoader(Subset(SORTED, range(300)), 16),
        DataLoader(SORTED, None),
        DataLoader(SORTED, batch_sampler=torch.randperm(300).view(10, 30).tolist()),
        DataLoader(
            SORTED, 32, sampler=loading.WeightedRandomSampler(1 + 99.0 * (Y[ORDER] == 0), 50)
        ),
        DataLoader(Stream(), 8),
        list(DataLoader(SORTED, 20)),
        list(SORTED),
        (X, Y, torch.rand(300), torch.arange(300)),
        (X, Y[:, None]),
        (X, Y.double()),
        (X, F.one_hot(Y)),
        (X, (4 * X[:, :3]).softmax(1)),
        ((1000 * X).numpy().astype(np.int16), Y.numpy().astype(np.uint16)),
    ],
)
def test_each_form_of_the_same_rows_is_learned_and_counted(data):
    posterior = sample(network(), data, 0.4, **QUICK)
    x = data[0] if isinstance(data, tuple) else X
    probabilities = posterior.predict_proba(x)
    torch.testing.assert_close(probabilities.sum(1), torch.ones(300))
    assert (probabilities.argmax(1) == Y).float().mean() > 0.9
    torch.testing.assert_close(probabilities.mean(0), Y.bincount() / 300, atol=0.03, rtol=0)
    assert "on 300 rows" in said(posterior, x)


def test_held_out_rows_are_no_training_rows_even_if_a_sampler_repeats_them():
    rows = TensorDataset(torch.arange(300), Y)
    sampler = loading.WeightedRandomSampler((torch.arange(300) < 100) * (1 + 9.0 * Y), 900)
    parts = Batches(source_of(DataLoader(rows, 32, sampler=sampler)), X).split(20, 100)
    rest, held = (torch.cat([numbers for numbers, _ in part]).tolist() for part in parts)
    assert (sorted(rest + held), len(held)) == (list(range(100)), 20)


def test_scoring_finds_the_labels_among_further_items():
    posterior = sample(network(), (X, Y), 0.4, **QUICK)
    assert_same(posterior.log_likelihood([(X, Y, torch.rand(300))]), posterior.log_likelihood(X, Y))
    with pytest.raises(ValueError, match="needs targets"):
        posterior.log_likelihood([(X, Y, Y % 2)])


def test_a_tables_columns_go_by_name_also_after_a_file(tmp_path):
    table = pd.DataFrame(
        {"a": X[:, 0].numpy(), "b": pd.array((9 * X[:, 1]).long().numpy(), "Int64")}
    )
    table = pd.get_dummies(table.assign(site=np.where(X[:, 2] > 0, "north", "south")))
    sample(network(), (table, Y), 0.4, **QUICK).save(tmp_path / "p")
    posterior = Posterior.load(tmp_path / "p", network())
    assert_same(posterior.predict(table[table.columns[::-1]].assign(z=1)), posterior.predict(table))
    with pytest.raises(ValueError, match=r"lacks the columns \['b'\]"):
        posterior.predict(table.drop(columns="b"))


def test_each_target_has_its_own_units_and_noise(tmp_path):
    noise, size = torch.tensor([0.05, 0.8]), torch.tensor([1e4, 1e-2])
    y = (X[:, :2] + noise * NEW[:, :2]) * size
    sample(nn.Linear(4, 2), (X, y), 0.9, steps=600, chains=1, seed=0).save(tmp_path / "p")
    posterior = Posterior.load(tmp_path / "p", nn.Linear(4, 2), likelihood=likelihoods.Gaussian())
    _, lower, upper, _ = posterior.predict_interval(X)
    torch.testing.assert_close((upper - lower).mean(0), 3.92 * noise * size, rtol=0.25, atol=0)


class Cells(nn.Module):
    def __init__(self):
        super().__init__()
        self.cells, self.head = nn.GRU(2, 16, batch_first=True), nn.Linear(16, 3)

    def forward(self, x):
        return self.head(self.cells(x.view(-1, 2, 2))[0][:, -1])


def convolution(padding=0):
    first = nn.Conv1d(1, 12, 4, padding=padding)
    return nn.Sequential(nn.Unflatten(1, (1, 4)), first, nn.ReLU(), nn.Flatten(), nn.LazyLinear(3))


@pytest.mark.parametrize("build", [Cells, convolution])
def test_other_first_layers_take_the_inputs_units_too(build):
    (model := build())(x := 5000 + 100 * X)
    posterior = sample(model, (x, Y), 0.5, **QUICK | {"steps": 200})
    assert (posterior.predict_proba(x).argmax(1) == Y).float().mean() > 0.85


def test_units_that_no_layer_can_take_are_refused():
    (model := convolution(padding=1))(X)
    with pytest.raises(ValueError, match=r"Conv1d.*Standardise the inputs"):
        sample(model, (5000 + 100 * X, Y), 0.5, **QUICK)


def test_an_own_loss_gets_raw_units_and_a_noise_from_held_out_rows():
    def loss(model, batch):
        return F.l1_loss(model(batch[0]), batch[1])

    options = {"loss": loss, "likelihood": likelihoods.Gaussian(), "steps": 400}
    posterior = sample(network(1), (100 * X, 1e5 + 1e3 * REAL), 0.3, **QUICK | options)
    mean, lower, upper, _ = posterior.predict_interval(100 * NEW)
    assert ((mean - 1e5) / 1e3 - NEW[:, :1].abs()).abs().mean() < 0.1
    assert (upper - lower).median() == pytest.approx(3.92 * 200, rel=0.35)
    assert "on 270 rows" in said(posterior, X)


def test_an_error_in_the_loader_keeps_the_finished_chains():
    reads = iter(range(24))

    def collate(rows):
        if next(reads, None) is None:
            raise OSError("the disk is gone")
        return loading.default_collate(rows)

    loader = DataLoader(SORTED, 100, collate_fn=collate)
    with pytest.warns(RuntimeWarning, match=r"disk is gone.*1 of its 2 chains"):
        assert len(sample(network(), loader, 0.5, **QUICK | {"steps": 30, "chains": 2})) == 1


def test_a_model_that_raw_units_have_made_steep_starts_afresh():
    model, x, y = network(1), X * torch.tensor([0.01, 2000, 1, 1]), 2e5 + 1e5 * REAL
    optimizer = torch.optim.Adam(model.parameters(), 0.1)
    for _ in range(100):
        optimizer.step(lambda: (optimizer.zero_grad(), F.mse_loss(model(x), y).backward()))
    posterior = sample(model, (x, y), 0.3, steps=400, chains=1, seed=0)
    assert (posterior.predict(x).mean(0) - y).std() < 2.5e4
    assert "the given model" in said(posterior, x)
