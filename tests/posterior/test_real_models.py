"""Inputs and outputs beyond a batch of rows and its logits."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from sparse_sgld import Posterior, SparseSGLD, likelihoods
from sparse_sgld.posterior import ensemble
from tests.helpers import batch, mlp, sampler_for, train

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:there is only one sample")
close = torch.testing.assert_close


def as_it_stands(model, likelihood=None):
    sampler = SparseSGLD([{"params": model.parameters(), "sparse": False}], 0.0, 100)
    posterior = Posterior(model, sampler, likelihood=likelihood)
    sum(parameter.sum() for parameter in model.parameters()).backward()
    sampler.step()
    posterior.collect()
    return posterior


class Pooled(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.sizes = nn.Linear(4, 3), []

    def forward(self, x, mask=None):
        self.sizes.append(len(x))
        return self.layer((x if mask is None else x * mask[..., None]).sum(1))


@pytest.mark.parametrize("shape", [(2, 3, 8), (2, 3, 8, 8)])
def test_classes_that_are_not_last_are_named_or_told(shape):
    model, x = (nn.Conv1d, nn.Conv2d)[len(shape) - 3](3, 5, 1), torch.randn(shape)
    with pytest.warns(RuntimeWarning, match="Categorical"):
        as_it_stands(model).predict_proba(x)
    result = as_it_stands(model, likelihoods.Categorical(1)).uncertainty(x)
    close(result.probabilities, model(x).softmax(1))
    close(result.entropy, torch.distributions.Categorical(logits=model(x).movedim(1, -1)).entropy())


def test_several_labels_at_once():
    model, x = nn.Linear(4, 3), torch.randn(6, 4)
    result = as_it_stands(model, likelihoods.Bernoulli()).uncertainty(x)
    close(result.probabilities, model(x).sigmoid())
    close(result.entropy, torch.distributions.Bernoulli(logits=model(x)).entropy())


def test_several_inputs():
    model, x, mask = Pooled(), torch.randn(30, 5, 4), (torch.rand(30, 5) < 0.5).float()
    posterior, expected = as_it_stands(model), model(x, mask)
    model.sizes.clear()
    close(posterior.predict({"x": x, "mask": mask}, batch_size=10)[0], expected)
    assert max(model.sizes) == 10
    nested = DataLoader([((x[i], mask[i]), 0) for i in range(30)], 7)
    close(posterior.predict(nested)[0], expected)
    with pytest.warns(RuntimeWarning, match="more are inputs"):
        posterior.predict(DataLoader(TensorDataset(x, mask, torch.zeros(30)), 7))
    with pytest.warns(RuntimeWarning, match="several inputs"):
        posterior.predict((x, x))


def test_a_model_that_needs_two_inputs_gets_them():
    model, (a, b), y = nn.Bilinear(4, 4, 2), torch.randn(2, 9, 4), torch.randint(2, (9,))
    posterior = as_it_stands(model)
    for x in ((a, b), DataLoader(TensorDataset(a, b), 4), DataLoader(TensorDataset(a, b, y), 4)):
        close(posterior.predict(x, batch_size=4)[0], model(a, b))
    expected = model(a, b).log_softmax(1)[range(9), y]
    close(posterior.log_likelihood((a, b), y, batch_size=4), expected)
    close(posterior.log_likelihood(DataLoader(TensorDataset(a, b, y), 4)), expected)


@pytest.mark.parametrize("last_only", [False, True])
def test_a_time_first_sequence_stays_whole_and_a_tuple_gives_its_first(last_only):
    class Forecaster(nn.LSTM):
        def forward(self, x):
            output, state = super().forward(x)
            return output[-1] if last_only else output, state

    model, x = Forecaster(2, 3), torch.randn(40, 4, 2)
    close(as_it_stands(model).predict(x, batch_size=8)[0], model(x)[0])


def test_batches_of_unequal_length_are_padded_with_nan():
    model = nn.Sequential(nn.Embedding(20, 4), nn.Linear(4, 3))
    short, long = torch.randint(20, (2, 5)), torch.randint(20, (3, 7))
    probabilities = as_it_stands(model).predict_proba([short, long])
    close(probabilities[:2, :5], model(short).softmax(-1))
    close(probabilities[2:], model(long).softmax(-1))
    assert probabilities[:2, 5:].isnan().all()


def test_groups_of_batches_and_reused_weights_change_nothing(monkeypatch):
    model, (x, y) = mlp(), batch()
    sampler = sampler_for(model, density_steps=4)
    posterior = Posterior(model, sampler)
    with pytest.warns(RuntimeWarning, match="step 1 is kept.*burn_in to 4"):
        train(model, sampler, 7, posterior)
    each = torch.stack([posterior.load_sample(i, mlp())(x).softmax(1) for i in range(7)])
    monkeypatch.setattr(ensemble, "GROUP_BATCHES", 2)
    close(posterior.predict_proba(x, batch_size=3), each.mean(0))
    close(posterior.log_likelihood(x, y, batch_size=3), each.mean(0)[range(16), y].log())
    with pytest.raises(ValueError, match="needs targets"):
        posterior.log_likelihood(x)
