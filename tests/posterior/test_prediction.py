import copy
import math

import pytest
import torch
from scipy import stats
from sklearn.metrics import brier_score_loss, log_loss
from torch import nn
from torch.nn.utils import prune
from torch.utils.data import DataLoader, TensorDataset

from sparse_sgld import Posterior, SparseSGLD, metrics, plots
from tests.helpers import assert_same, batch, mlp, sampler_for, train


def with_biases(rows):
    """A posterior whose samples output the given rows, whatever the input."""
    model = nn.Linear(1, len(rows[0]))
    model.weight.data.zero_()
    sampler = SparseSGLD([model.bias], 0.0, 1)
    posterior = Posterior(model, sampler)
    for row in rows:
        model.bias.data, model.bias.grad = torch.as_tensor(row).float(), torch.zeros(len(row))
        sampler.step()
        posterior.collect()
    return posterior


def test_prediction_is_each_sample_in_evaluation_mode_and_leaves_no_trace():
    model = nn.Sequential(*mlp(), nn.BatchNorm1d(3), nn.Dropout(), nn.Identity().eval())
    sampler = sampler_for(model)
    posterior = Posterior(model, sampler, burn_in=8)
    train(model, sampler, 11, posterior)
    x, y = batch()
    expected = torch.stack(
        [posterior.load_sample(i, copy.deepcopy(model)).eval()(x) for i in range(3)]
    )
    before, stream = copy.deepcopy((model, sampler)), torch.get_rng_state()

    torch.testing.assert_close(posterior.predict(x, batch_size=5), expected)
    loader = DataLoader(TensorDataset(x, y), batch_size=7)
    torch.testing.assert_close(posterior.predict_proba(loader), expected.softmax(-1).mean(0))
    assert posterior.predict(x[:0]).shape == (3, 0, 3)
    with pytest.raises(RuntimeError, match="shapes"):
        posterior.predict(x[:, :4])

    assert_same(model, before[0])
    assert_same(sampler, before[1])
    assert torch.equal(torch.get_rng_state(), stream)
    assert [layer.training for layer in model] == [True] * 5 + [False]


def test_a_pruned_model_predicts_and_keeps_its_weight():
    model = mlp()
    prune.l1_unstructured(model[0], "weight", 0.5)
    sampler = sampler_for(model, density=0.6)
    posterior = Posterior(model, sampler, thin=2)
    train(model, sampler, 4, posterior)
    x = batch()[0]
    expected, weight = model(x), model[0].weight
    torch.testing.assert_close(posterior.predict(x)[-1], expected)
    assert model[0].weight is weight


def test_mutual_information_is_the_uncertainty_that_comes_from_disagreement():
    x = torch.zeros(1, 1)
    for rows, information in (
        ([[50, 0], [0, 50]], math.log(2)),
        ([[0, 0], [0, 0]], 0),
        ([[50], [-50]], math.log(2)),
    ):
        result = with_biases(rows).uncertainty(x)
        assert result.probabilities.tolist() == [pytest.approx([0.5, 0.5])]
        assert result.entropy.item() == pytest.approx(math.log(2))
        assert result.mutual_information.item() == pytest.approx(information, abs=1e-6)
    assert with_biases([[math.log(3)]]).predict_proba(x).tolist() == [pytest.approx([0.25, 0.75])]


def test_intervals_with_and_without_noise():
    posterior = with_biases(stats.norm(2, 3).ppf((torch.arange(400)[:, None] + 0.5) / 400))
    for noise, deviation in ((None, 3), (4, 5)):
        interval = posterior.predict_interval(torch.zeros(1, 1), 0.9, noise)
        assert interval.includes_noise == (noise is not None)
        assert interval.mean.item() == pytest.approx(2)
        ends = interval.lower.item(), interval.upper.item()
        assert ends == pytest.approx(stats.norm(2, deviation).interval(0.9), abs=0.05)


def test_diagnostics_tell_agreeing_chains_from_disagreeing_ones():
    chains = [with_biases(torch.randn(100, 2) + torch.tensor([0, shift])) for shift in (0, 5)]
    result = Posterior.merge(chains).diagnostics(torch.zeros(1, 1))
    assert result["r_hat"][0, 0] < 1.05 < 1.5 < result["r_hat"][0, 1]
    assert result["ess"][0, 0] > 100 > 10 > result["ess"][0, 1]
    assert chains[0].diagnostics(torch.zeros(1, 1), classes=True)["r_hat"].max() < 1.1


def test_scores():
    probabilities, labels = torch.randn(200, 4).double().softmax(1), torch.randint(4, (200,))
    assert metrics.nll(probabilities, labels) == pytest.approx(log_loss(labels, probabilities))
    assert metrics.brier(probabilities, labels) == pytest.approx(
        sum(brier_score_loss(labels == k, probabilities[:, k]) for k in range(4))
    )
    probabilities = torch.tensor([[0.9, 0.1]] * 3 + [[0.4, 0.6]])
    labels = torch.tensor([0, 0, 1, 1])
    assert metrics.accuracy(probabilities, labels) == 0.75
    assert metrics.calibration_error(probabilities, labels) == pytest.approx((0.7 + 0.4) / 4)
    with pytest.raises(ValueError, match="softmax"):
        metrics.nll(probabilities.log(), labels)
    with pytest.raises(ValueError, match="from 0 to 1"):
        metrics.nll(probabilities, labels + 1)


def test_names_in_plots_stay_text(tmp_path):
    names, labels = [r"$\frac$", "b"], torch.tensor([0, 1, 0])
    outputs = torch.tensor([[[1.0, 0], [1, 0], [0.2, 0]]])
    by_class = plots.accuracy_by_class(outputs, labels, names)
    pictures = plots.least_certain(torch.rand(3, 3, 4, 4), outputs[0].softmax(1), labels, names)
    for figure in (by_class, pictures):
        figure.savefig(tmp_path / "figure.png")  # which would fail on the name as mathtext
    assert pictures.axes[0].get_title() == r"\$\frac\$"
