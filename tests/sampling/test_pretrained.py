"""The solved start, the teacher, the vocabulary and the budget in operations."""

import copy
import itertools

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from sparse_sgld import Posterior, sample
from sparse_sgld._calling.products import Products
from sparse_sgld.sampling.pretrained import least_squares, solving
from sparse_sgld.sampling.pretrained.least_squares import Regression
from tests.helpers import assert_same

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*learned nothing")
GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(600, 4, generator=GENERATOR) @ torch.randn(4, 24, generator=GENERATOR) / 2
X += 0.1 * torch.randn(600, 24, generator=GENERATOR)
Y = X[:, :3].argmax(1)
TOKENS = torch.randint(1, 20, (600, 6), generator=GENERATOR)


def said(posterior, x):
    return " ".join(posterior.summary(x).split())


def trained(model, x, y, steps=80):
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(steps):
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step()
    return model.eval()


def perceptron():
    return nn.Sequential(
        nn.Linear(24, 64), nn.ReLU(True), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 3)
    )


class Attending(nn.Module):
    def __init__(self, **sizes):
        super().__init__()
        self.attention, self.head = nn.MultiheadAttention(24, 2, **sizes), nn.Linear(24, 3)

    def forward(self, x):
        steps, width = torch.stack([x, x.flip(1)]), self.attention.kdim
        return self.head(self.attention(steps, steps[..., :width], steps[..., :width])[0][0])


class Transposed(nn.Module):
    def __init__(self):
        from transformers.pytorch_utils import Conv1D

        super().__init__()
        self.first, self.second = Conv1D(48, 24), nn.Parameter(torch.randn(48, 3) / 7)

    def forward(self, x):
        return self.first(x).tanh() @ self.second


class Skipping(nn.Module):
    """Its blocks' results go to more than the next block."""

    def __init__(self):
        super().__init__()
        self.blocks, self.head = (
            nn.ModuleList(nn.Linear(24, 24) for _ in range(3)),
            nn.Linear(96, 3),
        )

    def forward(self, x):
        return self.head(
            torch.cat([*itertools.accumulate(self.blocks, lambda x, f: f(x).tanh(), initial=x)], 1)
        )


def convolutions():
    return nn.Sequential(
        nn.Unflatten(1, (2, 3, 4)), nn.Conv2d(2, 16, 3, padding=1), nn.ReLU(),
        nn.Conv2d(16, 16, 3, 2, 1, groups=2, bias=False), nn.BatchNorm2d(16), nn.Flatten(),
        nn.Linear(64, 3),
    )  # fmt: skip


class Words(nn.Module):
    def __init__(self, words):
        super().__init__()
        self.table, self.rest = nn.Embedding(words, 24, padding_idx=0), perceptron()

    def forward(self, input_ids):
        return self.rest(self.table(input_ids)[:, 0])


def by_magnitude(model, like):
    model = copy.deepcopy(model)
    for ours, theirs in zip(model.parameters(), like.parameters(), strict=True):
        ours.data *= least_squares.largest(ours.abs(), int(theirs.count_nonzero()))
    return model


@pytest.mark.parametrize(
    "build",
    [
        perceptron,
        Attending,
        lambda: Attending(kdim=20, vdim=20),
        Transposed,
        Skipping,
        convolutions,
    ],
)
def test_the_solved_start_is_far_nearer_to_the_model_than_its_largest_weights_are(build):
    model = trained(build(), X[:400], Y[:400])
    before = copy.deepcopy(model)
    posterior = sample(model, (X[:400], Y[:400]), 0.25, steps=0, seed=0)
    solved = posterior.load_sample(0, copy.deepcopy(model))
    errors = [
        (x(X[400:]) - model(X[400:])).square().mean() for x in (solved, by_magnitude(model, solved))
    ]
    assert errors[0] < 0.3 * errors[1]
    active, total = (
        sum(map(count, solved.parameters())) for count in (torch.count_nonzero, torch.numel)
    )
    assert 0.23 < active / total <= 0.25
    assert posterior.novelty(5 * torch.randn(99, 24)).mean() > 0.9
    assert_same(model, before)


@pytest.mark.parametrize("build", [perceptron, Skipping, convolutions])
def test_skipping_the_blocks_that_have_run_changes_nothing(build, monkeypatch):
    model = trained(build(), X, Y, steps=5)
    quick = sample(model, (X, Y), 0.25, steps=0, seed=0).predict(X)
    monkeypatch.setattr(solving, "blocks_in", lambda _: [])
    assert_same(sample(model, (X, Y), 0.25, steps=0, seed=0).predict(X), quick)


@pytest.mark.parametrize(("widest", "has_bias"), [(99, True), (99, False), (6, True)])
def test_the_kept_weights_are_those_of_least_squares(widest, has_bias, monkeypatch):
    """The layer's inputs have been shifted and scaled. Each block of them is solved on its own."""
    monkeypatch.setattr(least_squares, "WIDEST", widest)
    monkeypatch.setattr(least_squares, "DAMPING", 0)
    dense, matrix = torch.randn(2000, 18) @ (torch.eye(18) + 0.1) + 1, torch.randn(5, 18)
    x, weights, regression = 0.7 * dense + 0.5, torch.rand(2000), Regression(matrix, 1)
    for parts in zip(x.split(500), dense.split(500), weights.split(500), strict=True):
        regression.add(*parts)
    (solved, shift), root = regression.solve(30, torch.ones(5), has_bias), weights.sqrt()[:, None]
    assert solved.count_nonzero() == 30
    for row in range(5):
        biases = 0
        for block in torch.arange(18).split(widest):
            kept = block[solved[row, block] != 0]
            design = F.pad(x[:, kept], (0, 1), value=float(has_bias))
            wanted = dense[:, block] @ matrix[row, block, None]
            best = torch.linalg.pinv(design * root) @ (wanted * root)
            torch.testing.assert_close(solved[row, kept], best[:-1, 0], atol=0.01, rtol=0.01)
            biases += best[-1, 0]
        assert float(shift[row] * has_bias) == pytest.approx(float(biases), abs=0.02)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    dims=st.integers(1, 3), kernel=st.integers(1, 3), stride=st.integers(1, 2),
    dilation=st.integers(1, 2), padding=st.sampled_from([0, 2, "same", "valid"]),
    mode=st.sampled_from(["zeros", "reflect"]),
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_a_convolutions_windows_give_its_outputs(dims, kernel, stride, dilation, padding, mode):
    stride, seen = 1 if padding == "same" else stride, []
    layer = getattr(nn, f"Conv{dims}d")(2, 3, kernel, stride, padding, dilation, padding_mode=mode)
    with Products(lambda *each: seen.append(each)):
        layer(torch.randn(2, 2, *range(5, 5 + dims)))
    ((product, x, output),) = seen
    wanted = product.by_position(output)
    windows = product.inputs_at(x, torch.arange(len(wanted)))
    torch.testing.assert_close(F.linear(windows, layer.weight.flatten(1), layer.bias), wanted)


@pytest.mark.parametrize("form", ["no labels", "own loss", "a part"])
def test_a_teacher_needs_no_labels_and_goes_with_any_loss(form):
    model = nn.Sequential(trained(perceptron(), X, Y))
    data, options = (X[:300], Y[:300].roll(1)), {}
    if form == "no labels":
        data = X[:300]
    else:  # whose labels say nothing
        inner = (lambda model: model) if form == "own loss" else (lambda model: model[0])
        options["loss"] = lambda model, batch: (
            1e-3 * F.cross_entropy(inner(model)(batch[0]), batch[1])
        )

    def error(**more):
        posterior = sample(model, data, 0.1, seed=0, pretrained=True, **options, **more)
        return (posterior.predict(X[300:])[0].softmax(1) - model(X[300:]).softmax(1)).abs().mean()

    assert error(steps=100, teacher=True) < 0.04
    assert error(steps=0) < 0.04 if form == "no labels" else error(steps=100, teacher=False) > 0.1


def test_a_teacher_does_not_hold_back_a_model_that_was_trained_too_briefly():
    model, losses = trained(perceptron(), X, Y, steps=3), {}
    for teacher in (None, True):
        posterior = sample(model, (X[:400], Y[:400]), 0.2, steps=200, teacher=teacher, seed=0)
        losses[teacher] = -posterior.log_likelihood(X[400:], Y[400:]).mean()
        assert ("It had no teacher" in said(posterior, X)) == (teacher is None)
    assert losses[None] < 0.6 * losses[True]


def test_a_few_noisy_rows_do_not_undo_what_a_model_has_learned_elsewhere():
    noisy = Y.where(torch.arange(600) % 4 > 0, Y.roll(1))
    model, losses = trained(perceptron(), X, noisy, steps=12), []
    for teacher in (False, None):
        options = {"steps": 300, "pretrained": True, "teacher": teacher, "seed": 0}
        posterior = sample(model, (X[:100], noisy[:100]), 0.3, **options)
        losses.append(F.cross_entropy(posterior.predict(X[100:])[0], noisy[100:]))
    assert "no teacher" not in said(posterior, X)
    assert losses[1] < min(0.9 * losses[0], 1.1 * F.cross_entropy(model(X[100:]), noisy[100:]))


@pytest.mark.parametrize(("words", "is_whole"), [(20, False), (200, True)])
def test_a_vocabulary_that_the_rows_do_not_reach_stays_whole_and_is_stored_once(
    words, is_whole, tmp_path
):
    y = TOKENS[:, 0] % 3
    model = trained(Words(words), TOKENS, y, steps=30)
    data = {"input_ids": TOKENS, "labels": y}
    posterior = sample(model, data, 0.2, steps=60, chains=2, teacher=True, seed=0)
    posterior.save(tmp_path / "posterior")
    assert [path.name for path in tmp_path.iterdir()] == ["posterior"]
    loaded = Posterior.load(tmp_path / "posterior", Words(words))
    assert (
        torch.equal(loaded.load_sample(1, Words(words)).table.weight, model.table.weight)
        == is_whole
    )
    assert ("% without the embeddings" in said(loaded, TOKENS)) == is_whole
    rest = [*loaded.load_sample(0, model).get_submodule("rest" * is_whole).parameters()]
    assert 0.199 < sum(map(torch.count_nonzero, rest)) / sum(map(torch.numel, rest)) <= 0.2
    assert len(posterior.state_dict()["tensors"]["counts/table.weight"]) == 2 - is_whole
    assert (loaded.predict_proba(TOKENS).argmax(1) == y).float().mean() > 0.95


@pytest.mark.parametrize("steps", [0, 40, 300])
@pytest.mark.filterwarnings("ignore:steps=.* leaves")
def test_a_budget_in_operations_is_met(steps):
    model = trained(convolutions(), X, Y, steps=20 * (steps < 300))
    posterior = sample(model, (X, Y), 0.2, cost="macs", steps=steps, chains=1, seed=0)
    model, spent = posterior.load_sample(0, model), 0
    with FlopCounterMode(display=False) as counter:
        model(X[:1])
    for name in "136":
        weight = model.get_submodule(name).weight
        spent += (
            sum(counter.get_flop_counts()[f"Sequential.{name}"].values())
            * weight.count_nonzero()
            / weight.numel()
        )
    assert 0.19 < spent / counter.get_total_flops() <= 0.2
    assert (posterior.predict_proba(X).argmax(1) == Y).float().mean() > 0.85


@pytest.mark.parametrize("form", ["bfloat16", "recurrent", "weight_norm"])
def test_models_that_cannot_be_solved_in_full_still_keep_what_they_know(form):
    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            self.gru, self.head = nn.GRU(12, 32, batch_first=True), nn.Linear(32, 3)

        def forward(self, x):
            return self.head(self.gru(x.view(-1, 2, 12))[0][:, -1])

    model = Recurrent() if form == "recurrent" else perceptron()
    if form == "weight_norm":
        nn.utils.parametrizations.weight_norm(model[2])
    model = trained(model, X, Y, steps=40)
    model = model.bfloat16() if form == "bfloat16" else model
    posterior = sample(model, (X, Y), 0.3, steps=40, pretrained=True, seed=0)
    assert (posterior.predict_proba(X).argmax(1) == Y).float().mean() > 0.9


def test_a_solved_regression_gets_its_noise_from_the_validation_rows():
    y, model = 100 + 20 * X[:, :1] + 5 * torch.randn(600, 1), nn.Linear(24, 1)
    model.weight.data, model.bias.data = 20 * torch.eye(1, 24), torch.tensor([100.0])
    posterior = sample(model, (X[:300], y[:300]), 0.5, steps=0, validation=(X[300:], y[300:]))
    _, lower, upper, _ = posterior.predict_interval(X)
    assert float((upper - lower).median()) == pytest.approx(2 * 1.96 * 5, rel=0.15)


@pytest.mark.parametrize("has_own_loss", [False, True])
def test_training_that_makes_the_solved_start_worse_is_undone(has_own_loss, tmp_path):
    noisy = Y.where(torch.arange(600) % 4 > 0, Y.roll(1))
    model, data = trained(perceptron(), X, noisy, steps=12), (X[:100], noisy[:100])
    options = {
        "steps": 500,
        "pretrained": True,
        "lr": 0.05,
        "seed": 0,
        "checkpoint": tmp_path / "run",
    }
    if has_own_loss:  # whose batches stay whole
        data = list(zip(*(x.split(20) for x in data), strict=True))
        options["loss"] = lambda model, batch: F.cross_entropy(model(batch[0]), batch[1])
    for _ in range(2):
        posterior = sample(model, data, 0.5, **options)
        assert "was undone" in said(posterior, X)
        assert (posterior.predict(X)[0] - model(X)).abs().mean() < 0.05
