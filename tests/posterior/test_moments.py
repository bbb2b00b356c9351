"""One network's own doubt: its moments, `novelty`, `select` and `linearize`."""

import copy
import functools
import pickle

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from sparse_sgld import Posterior, SparseSGLD, likelihoods, metrics, sample
from sparse_sgld.posterior.doubt import gathering, moments
from tests.helpers import FIXTURES, STRICT, assert_same, mlp

pytestmark = STRICT
close = torch.testing.assert_close
X, NEW = torch.randn(2, 400, 10, generator=torch.Generator().manual_seed(0))
CLASSES, FAR = X[:, :3].argmax(1), 6 * NEW
REAL = X[:, :1].sin() + 0.1 * NEW[:, :1].flip(0)


def swapped(model, y=CLASSES, steps=200, stop=None, x=X, forward=None, **options):
    sampler = SparseSGLD.auto(model, len(x), 0.5, total_steps=steps, cycles=1, seed=0, **options)
    posterior, loss = Posterior(model, sampler), options.get("likelihood") or F.cross_entropy
    for step in range(stop or steps):
        rows = slice(step % 8, None, 8)
        sampler.zero_grad()
        loss((forward or model)(x[rows]), y[rows]).backward()
        sampler.step()
    return posterior


@functools.cache
def classifier():
    torch.manual_seed(0)
    return swapped(nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, 3)))


@settings(max_examples=10)
@given(st.integers(1, 8), st.integers(0, 99))
def test_at_full_rank_the_distance_is_that_of_mahalanobis(width, seed):
    generator = torch.Generator().manual_seed(seed)
    rows, new = torch.randn(2, 300, width, generator=generator)
    rows = 3 + rows @ (torch.eye(width) + 0.3 * torch.rand(width, width, generator=generator))
    found = moments.distance(new, gathering._fitted(rows[:, None], 1e6, is_raw=False))
    floor = 0.001 * rows.square().mean() * torch.eye(width)
    precision, centered = (rows.T.cov(correction=0) + floor).inverse(), new - rows.mean(0)
    close(found, (centered @ precision * centered).sum(1), rtol=0.01, atol=1e-3)


def test_one_sample_doubts_far_rows_and_hardly_familiar_ones():
    one = classifier().select(samples=1)
    near, far = one.uncertainty(NEW), one.uncertainty(FAR)
    assert far.mutual_information.mean() > 2 * near.mutual_information.mean() > 0
    plain, y = one.predict(NEW)[0].softmax(1), NEW[:, :3].argmax(1)
    assert torch.equal(near.probabilities.argmax(1), plain.argmax(1))
    assert metrics.nll(near.probabilities, y) < metrics.nll(plain, y) + 0.03
    assert far.entropy.mean() > 3 * -one.predict(FAR)[0].log_softmax(1).amax(1).mean()
    close(one.log_likelihood(NEW, y), near.probabilities[range(400), y].log())


def test_novelty_is_the_share_of_familiar_rows_that_look_less_novel():
    posterior = classifier().select()
    assert posterior.novelty(NEW).mean() == pytest.approx(0.5, abs=0.1)
    assert (posterior.novelty(FAR) > 0.95).float().mean() > 0.9
    held, other = 1.5 * torch.randn(2, 2000, 10)
    novelty = posterior.calibrate(held, held[:, :3].argmax(1)).novelty(other)
    assert (novelty > 0.95).float().mean() == pytest.approx(0.05, abs=0.02)
    beyond = posterior.novelty(NEW[:1] * torch.logspace(1, 4, 9)[:, None])
    assert (beyond.diff() > 0).all()
    assert beyond[-1] < 1


def test_they_are_saved_pickled_and_merged(tmp_path):
    posterior = classifier()
    posterior.save(tmp_path / "p")
    for other in (
        Posterior.load(tmp_path / "p", posterior._samples.model),
        pickle.loads(pickle.dumps(posterior)),
        Posterior.merge([posterior, posterior]),
    ):
        close(other.uncertainty(FAR), posterior.uncertainty(FAR))
        close(other.novelty(FAR), posterior.novelty(FAR), atol=0.05, rtol=0)
    saved = posterior.state_dict()
    saved["tensors"]["moments/0/variances0"] = torch.ones(3)
    with pytest.raises(ValueError, match="damaged: its moments"):
        Posterior(posterior._samples.model, None).load_state_dict(saved)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cells, self.head = nn.GRU(2, 8, batch_first=True), nn.Linear(8, 1)

    def forward(self, x):
        return self.head(self.cells(x.view(len(x), 5, 2))[0][:, -1])


@pytest.mark.parametrize("build", [lambda: nn.Sequential(mlp(), nn.Linear(3, 1)), Recurrent])
def test_a_regressions_intervals_widen_away_from_the_data_alone(build):
    posterior = swapped(build(), REAL, likelihood=likelihoods.Gaussian())
    (_, low, high, _), far = posterior.predict_interval(NEW), posterior.predict_interval(FAR)
    assert (far.upper - far.lower).median() > 2 * (high - low).median()
    truth = NEW[:, :1].sin() + 0.1 * torch.randn(400, 1)
    assert ((low < truth) & (truth < high)).float().mean() > 0.9
    close(posterior.to_module()(FAR)["novelty"], posterior.novelty(FAR))


def test_a_likelihood_that_the_loss_never_uses_is_refused_until_calibrated():
    model = nn.Linear(10, 1)
    sampler = SparseSGLD.auto(model, 400, 0.9, total_steps=20, likelihood=likelihoods.Gaussian())
    posterior = Posterior(model, sampler)
    for _ in range(20):
        sampler.step(lambda: (sampler.zero_grad(), F.mse_loss(model(X), REAL).backward()))
    for ask in (lambda: posterior.predict_interval(X), posterior.to_module):
        with pytest.raises(RuntimeError, match="never used the likelihood"):
            ask()
    assert posterior.calibrate(X, REAL).predict_interval(X).includes_noise


def test_a_run_that_stops_early_is_the_model_as_it_stands():
    model = mlp()
    first, posterior = copy.deepcopy(model), swapped(model, stop=60)
    close(posterior.predict(X)[0], model(X).detach())
    density = torch.cat([p.flatten() != 0 for p in model.parameters()]).float().mean()
    assert f"{density:.2%} of 339" in posterior.summary(X)
    assert posterior.novelty(FAR).mean() > 0.8
    model.load_state_dict(first.state_dict())  # as a script restores its best checkpoint
    close(posterior.predict(X), first(X).detach()[None])


def test_no_copy_of_the_model_has_a_hook_or_a_row_and_none_is_left_after_the_run():
    model = mlp()
    size = len(pickle.dumps(model))
    posterior = swapped(model, stop=20)
    model.zero_grad()
    assert len(pickle.dumps(model)) < size + 200
    assert not copy.deepcopy(model)._forward_pre_hooks
    assert X[19 % 8].numpy().tobytes() not in pickle.dumps(posterior)
    del posterior
    finished = swapped(model, steps=20)
    assert len(finished)
    assert not model._forward_pre_hooks
    assert "__getstate__" not in vars(model)


def test_they_are_gathered_under_compile_without_a_break_in_the_graph():
    model, other = mlp(), mlp()
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    found = swapped(model, steps=20, forward=compiled), swapped(other, steps=20)
    close(*(posterior.novelty(NEW) for posterior in found))


def test_raw_inputs_of_few_rows_are_not_stored():
    posterior = swapped(nn.Linear(10, 3), CLASSES[:16], 20, x=X[:16])
    assert not any("moments" in name for name in posterior.state_dict()["tensors"])
    with pytest.raises(RuntimeError, match=r"only \d+ rows.*linearize"):
        posterior.novelty(X)
    assert posterior.linearize(X).novelty(FAR).mean() > 0.9


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.kind, self.size = nn.Linear(10, 16), nn.Linear(16, 3), nn.Linear(16, 1)

    def forward(self, x):
        hidden = self.body(x).relu()
        return {"kind": self.kind(hidden), "size": self.size(hidden)}


def test_select_reads_each_output_of_a_model_with_its_own_loss():
    def loss(model, batch):
        output = model(batch["x"])
        return F.cross_entropy(output["kind"], batch["kind"]) + F.mse_loss(
            output["size"], batch["y"]
        )

    data = {"x": X, "kind": CLASSES, "y": REAL}
    posterior = sample(TwoHeads(), data, 0.5, loss=loss, steps=800, chains=2, seed=0)
    assert posterior.novelty(FAR).mean() > 0.9
    assert metrics.accuracy(posterior.select(output="kind").predict_proba(X), CLASSES) > 0.9
    sizes = posterior.select(output="size").calibrate(X, REAL)
    near, far = (x.upper - x.lower for x in map(sizes.predict_interval, (NEW, FAR)))
    assert near.mean() < 1.5 < far.mean()
    assert_same(
        posterior.select([1], "kind").predict(X), posterior.select(output="kind").predict(X)[1:]
    )


def test_select_takes_from_different_chains_first():
    merged = Posterior.merge([classifier(), classifier()])
    two = merged.select(samples=2)
    assert (two.chains, two.steps) == ([0, 1], [200, 200])
    with pytest.raises(ValueError, match="more than the 8"):
        merged.select(samples=9)


def test_an_older_file_predicts_as_it_did_until_it_is_given_moments():
    posterior = Posterior.load(FIXTURES / "posterior_v1.safetensors", mlp())
    outputs = posterior.predict(FAR)
    close(posterior.predict_proba(FAR), outputs.softmax(-1).mean(0))
    assert posterior.linearize(X).novelty(FAR).mean() > 0.8
    assert_same(posterior.predict(FAR), outputs)
    assert posterior.predict_proba(FAR).max() < outputs.softmax(-1).mean(0).max()
    with pytest.raises(RuntimeError, match="comes before calibrate"):
        posterior.calibrate(X, CLASSES).linearize(X)


def test_format_5_opens_with_its_linearisation(tmp_path):
    Posterior.load(FIXTURES / "posterior_v5_linearized.safetensors", mlp()).save(tmp_path / "p")
    posterior = Posterior.load(tmp_path / "p", mlp())
    expected = torch.load(FIXTURES / "posterior_v5_linearized.pt")
    close(posterior.predict_interval(expected["x"]).upper, expected["upper"])
