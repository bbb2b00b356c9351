"""Predictions in threads, on odd models, and on odd rows."""

import copy
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from sparse_sgld import Posterior, likelihoods
from sparse_sgld._calling import batched
from sparse_sgld.posterior import borrowing, ensemble
from tests.finetuning.models import TOKENS, Mixed, finetuned
from tests.helpers import FIXTURES, assert_same, mlp
from tests.posterior.test_module import CLASSES, X, posterior_of
from tests.posterior.test_prediction import with_biases

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
close = torch.testing.assert_close


class Roundabout(nn.Module):
    """It lets other threads run, and may reach its layers by a way of its own."""

    def __init__(self, way):
        super().__init__()
        self.layers = layers = mlp()
        ways = {"closure": lambda x: layers(x), "method": layers.forward, "plain": None}
        self.call = SimpleNamespace(run=layers) if way == "helper" else ways[way]

    def forward(self, x):
        time.sleep(0.001)
        return getattr(self.call, "run", self.call or self.layers)(x)


@pytest.mark.parametrize("way", ["plain", "closure", "method", "helper"])
@pytest.mark.parametrize("is_kept", [True, False])
def test_threads_get_right_answers_and_the_model_stays_whole(way, is_kept, monkeypatch):
    monkeypatch.setattr(borrowing, "MOST_KEPT", 10**6 * is_kept)
    model = Roundabout(way)
    posterior, params = posterior_of("none", model), list(model.parameters())
    expected = torch.stack([posterior.load_sample(i, Roundabout("plain"))(X) for i in range(3)])
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(posterior.predict, [X] * 9):
            close(found, expected.detach())
    assert all(now is then for now, then in zip(model.parameters(), params, strict=True))
    assert model.training


def test_a_model_is_as_it_was_even_while_it_predicts():
    model, _, posterior = finetuned()
    posterior.load_sample(0, model)
    before, seen = copy.deepcopy(model.state_dict()), []
    watched = SimpleNamespace(model=model)

    def look(*_):
        assert_same(watched.model.state_dict(), before)
        seen.append(watched.model.training)

    posterior.predict(TOKENS)  # which tries once whether the model takes these types
    model.head.register_forward_hook(look)
    posterior.uncertainty(TOKENS)
    assert seen == [True] * len(posterior)


def test_a_models_own_eval_is_honoured_and_an_exported_one_predicts():
    class Doubling(nn.Sequential):
        def train(self, mode=True):
            self.factor = 2 - mode
            return super().train(mode)

        def forward(self, x):
            return self.factor * super().forward(x)

    posterior = posterior_of("none")
    models = Doubling(*mlp()).train(), torch.export.export(mlp().eval(), (X,)).module()
    for model, factor in zip(models, (2, 1), strict=True):
        (other := Posterior(model, None)).load_state_dict(posterior.state_dict())
        close(other.predict(X), factor * posterior.predict(X))


@settings(max_examples=10)
@given(st.sampled_from(["none", "gaussian"]), st.integers(1, 60), st.booleans(), st.booleans())
def test_no_shortcut_and_no_batch_size_changes_an_answer(case, batch_size, is_kept, at_once):
    posterior = posterior_of(case, steps=9)
    ask = posterior.uncertainty if case == "none" else posterior.predict_interval
    expected = ask(X)[:3]
    outputs = torch.stack([posterior.load_sample(i, mlp())(X) for i in range(9)]).detach()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(borrowing, "MOST_KEPT", 10**6 * is_kept)
        patch.setattr(batched, "FEWEST_SAMPLES", 2 if at_once else 99)
        patch.setattr(ensemble, "STACK_BYTES", 300)
        copied = pickle.loads(pickle.dumps(posterior))
        close(copied.to_module()(X[:batch_size])["samples"], outputs[:, :batch_size])
        close(getattr(copied, ask.__name__)(X, batch_size=batch_size)[:3], expected)


def test_what_is_kept_follows_new_samples_and_the_models_precision():
    model = mlp()
    posterior, other = posterior_of("none", model), posterior_of("none", mlp(seed=1))
    posterior.load_state_dict(other.state_dict())
    assert_same(posterior.predict(X), other.predict(X))
    model.double()
    close(posterior.predict(X.double()).float(), other.predict(X))


def test_whether_outputs_are_logits_is_decided_for_each_row():
    posterior = with_biases([[0.0, 0.0]])
    posterior._samples.model.register_forward_hook(lambda _, x, __: torch.cat([x[0], 1 - x[0]], 1))
    found = posterior.predict_proba(torch.tensor([[0.3], [2.0]]))
    close(found, torch.stack([torch.tensor([0.3, 0.7]), torch.tensor([2.0, -1.0]).softmax(0)]))


def test_rows_that_tie_with_the_bound_stay_in_their_sets():
    posterior = with_biases([[2.0, 0.0]]).calibrate(torch.zeros(20, 1), torch.ones(20).long())
    posterior._samples.model.register_forward_hook(
        lambda *given: given[2] * (1 + 1e-6)
    )  # as rounding does
    assert posterior.predict_set(torch.zeros(1, 1)).tolist() == [[True, True]]


def test_rows_that_are_ignored_or_not_finite_pass_for_no_answer():
    posterior, broken = posterior_of("categorical"), X.clone()
    broken[0, 0], labels = torch.nan, CLASSES.where(torch.arange(60) < 10, -100)
    assert posterior.predict_set(broken, 0.5)[0].all()
    assert posterior.log_likelihood(X, labels).isnan().tolist() == [False] * 10 + [True] * 50
    with pytest.raises(ValueError, match="not finite"):
        posterior.summary(broken)
    with pytest.raises(ValueError, match="calibrate was given 10"):
        posterior.calibrate(X, labels).predict_set(X, 0.95)


def test_sets_by_class_cover_a_rare_class_too(tmp_path):
    def rows(count):
        y = (torch.rand(count) < 0.1).long() * 2  # and class 1 never occurs
        return torch.randn(count, 10) + y[:, None] * 0.2, y

    posterior, (x, y) = posterior_of("categorical"), rows(8000)
    posterior._samples.model.register_forward_hook(
        lambda *given: given[2] + torch.tensor([3.0, 0, 0])
    )
    assert posterior.calibrate(*rows(4000)).predict_set(x, 0.8)[y == 2, 2].float().mean() < 0.3
    posterior.calibrate(*rows(4000), by_class=True).save(tmp_path / "p")
    sets = Posterior.load(tmp_path / "p", posterior._samples.model).predict_set(x, 0.8)
    for label, error in ((0, 0.025), (2, 0.075)):  # three standard errors
        assert sets[y == label, label].float().mean() == pytest.approx(0.8, abs=error)
    assert sets[:, 1].all()
    assert torch.equal(posterior.to_module(0.8)(x)["set"], sets)
    with pytest.raises(ValueError, match="by_class is for classes"):
        posterior_of("gaussian").calibrate(X, X[:, :3], by_class=True)


def test_a_state_may_be_one_of_a_tuple_of_inputs():
    class Tagger(nn.LSTM):
        def forward(self, x, state=None):
            return super().forward(x, state)[0]

    class NeedsState(Tagger):
        def forward(self, x, state):
            return super().forward(x, state)

    (posterior := Posterior(NeedsState(10, 3), None)).load_state_dict(
        posterior_of("real, with none", Tagger(10, 3)).state_dict()
    )
    state = torch.ones(1, 3), torch.ones(1, 3)
    close(posterior.predict((X, state))[0], posterior.load_sample(0, Tagger(10, 3))(X, state))


def test_another_likelihood_or_an_empty_posterior_is_named(tmp_path):
    posterior_of("student").save(tmp_path / "p")
    with pytest.raises(ValueError, match="StudentT, and Gaussian was given"):
        Posterior.load(tmp_path / "p", mlp(), likelihood=likelihoods.Gaussian())
    with pytest.warns(RuntimeWarning, match="drawn with the arguments"):
        Posterior.load(tmp_path / "p", mlp(), likelihood=likelihoods.StudentT(9))
    with pytest.warns(RuntimeWarning, match="has no samples"):
        Posterior(mlp(), None).save(tmp_path / "p")


def test_format_5_opens_on_its_base_and_on_none_with_other_signs():
    path, y = FIXTURES / "posterior_v5.safetensors", torch.load(FIXTURES / "posterior_v5.pt")
    (base := Mixed()).load_state_dict(y["base"])
    posterior = Posterior.load(path, base)
    close(posterior.predict(TOKENS), y["outputs"])
    assert torch.equal(posterior.predict_set(TOKENS, 0.6), y["sets"])
    assert "by class" in " ".join(posterior.summary(TOKENS).split())
    for row in range(len(Mixed().conv.weight)):
        (other := copy.deepcopy(base)).conv.weight.data[row].neg_()
        with pytest.raises(ValueError, match=r"'conv\.weight' differs"):
            Posterior.load(path, other)
