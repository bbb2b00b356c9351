import pytest
import torch
from scipy import stats
from torch import distributions, nn

from sparse_sgld import Posterior, SparseSGLD, likelihoods
from tests.helpers import FIXTURES

close = torch.testing.assert_close


def test_each_is_the_mean_over_rows_of_its_distributions_loss():
    logits, labels = torch.randn(6, 4, 5), torch.randint(4, (6, 5))
    each = distributions.Categorical(logits=logits.transpose(1, 2)).log_prob(labels)
    labels[0, 0], each[0, 0] = -100, 0
    close(likelihoods.Categorical(1)(logits, labels), -each.sum(1).mean())
    close(
        likelihoods.Categorical()({"logits": logits.transpose(1, 2)}, labels), -each.sum(1).mean()
    )

    mean, log_std, y = torch.randn(3, 6, 2)
    each = distributions.Bernoulli(logits=mean).log_prob((y > 0).float())
    close(likelihoods.Bernoulli()(mean, y > 0), -each.sum(1).mean())
    each = distributions.Normal(mean, log_std.exp()).log_prob(y)
    for output in ((mean, log_std), torch.stack([mean, log_std], -1)):
        close(likelihoods.Gaussian(heteroscedastic=True)(output, y), -each.sum(1).mean())
    each = distributions.Normal(mean[:, 0], 1).log_prob(y[:, 0])
    close(likelihoods.Gaussian()(mean[:, :1], y[:, 0]), -each.mean())


@pytest.mark.parametrize(
    ("likelihood", "output", "y", "message"),
    [
        (likelihoods.Gaussian(), (6, 2), (6,), "one target for each"),
        (likelihoods.Gaussian(True), (6, 3), (6,), "last dimension of 2"),
        (likelihoods.Categorical(), (6, 1), (6,), "Bernoulli"),
        (likelihoods.Categorical(0), (6, 3), (3,), "batch first"),
        (likelihoods.Categorical(), (6, 3, 4), (6, 4), "check dim"),
    ],
)
def test_shapes_that_do_not_fit_are_refused(likelihood, output, y, message):
    with pytest.raises(ValueError, match=message):
        likelihood(torch.zeros(output), torch.zeros(y, dtype=torch.long))


@pytest.mark.parametrize("seed", [0, 1])
def test_sampled_noise_gives_students_predictive_distribution(seed, tmp_path):
    """A mean and a log deviation with all but flat priors: Gelman et al., section 3.2.

    One chain's interval has a Monte Carlo error of 0.1 standard deviations, and a known noise would
    move it by 0.29. So 400 chains run side by side, one for each output, and are averaged.
    """
    torch.manual_seed(seed)
    n, model, likelihood = 12, nn.Linear(1, 400), likelihoods.Gaussian()
    likelihood.log_std.data = torch.zeros(400)
    x, y = torch.zeros(n, 1), torch.tensor(stats.zscore(torch.randn(n).numpy()) * 2 + 1)
    with pytest.raises(ValueError, match="same likelihood to the sampler"):
        Posterior(model, SparseSGLD([model.bias], 0.1, n), likelihood=likelihood).collect()
    groups = [{"params": [model.bias], "lr": 0.4}, {"params": likelihood.parameters()}]
    sampler = SparseSGLD(groups, 0.05, n, slab_precision=1e-6, seed=seed)
    posterior = Posterior(model, sampler, 100, 10, likelihood=likelihood)
    for _ in range(1000):
        sampler.zero_grad()
        likelihood(model(x), y[:, None].expand(n, 400)).backward()
        sampler.step()
        posterior.collect()
    posterior.save(tmp_path / "posterior.safetensors")
    posterior = Posterior.load(tmp_path / "posterior.safetensors", model, likelihood=likelihood)

    truth = stats.t(n - 1, float(y.mean()), float(y.std()) * (1 + 1 / n) ** 0.5)
    interval = posterior.predict_interval(x[:1])
    assert interval.includes_noise
    ends = interval.lower.mean().item(), interval.upper.mean().item()
    assert ends == pytest.approx(truth.interval(0.95), abs=0.06 * truth.std())
    with pytest.raises(TypeError, match="no classes"):
        posterior.predict_proba(x)


def test_posterior_format_2_opens_with_its_likelihood():
    posterior = Posterior.load(FIXTURES / "posterior_v2.safetensors", nn.Linear(1, 1))
    mixture = (stats.norm(1, 2).pdf(0.5) + stats.norm(-1, 3).pdf(0.5)) / 2
    density = posterior.log_likelihood(torch.zeros(1, 1), torch.tensor([0.5])).exp()
    assert density.item() == pytest.approx(mixture)


def test_poisson_and_student_are_their_distributions():
    mean, log_std, y = torch.randn(3, 6, 2)
    each = distributions.StudentT(3.0, mean, log_std.exp()).log_prob(y)
    close(likelihoods.StudentT(3, heteroscedastic=True)((mean, log_std), y), -each.sum(1).mean())
    counts = torch.poisson(3 * y.abs())
    each = distributions.Poisson(mean.exp()).log_prob(counts)
    close(likelihoods.Poisson()(mean, counts.long()), -each.sum(1).mean())
    with pytest.raises(ValueError, match="needs counts"):
        likelihoods.Poisson()(mean, y)


class Laplace(likelihoods.Likelihood):
    def __init__(self):
        super().__init__()
        self.log_scale = nn.Parameter(torch.tensor(0.5))

    def log_density(self, output, y):
        return distributions.Laplace(*self.mean_and_spread(output)).log_prob(y)

    def mean_and_spread(self, output):
        return output[:, 0], self.log_scale.exp().expand(len(output))

    def cdf(self, y, mean, spread):
        return distributions.Laplace(mean, spread).cdf(y)


@pytest.mark.parametrize(
    ("kind", "truth"),
    [
        (likelihoods.Poisson, lambda output: stats.poisson(output.exp())),
        (
            lambda: likelihoods.StudentT(1.5).requires_grad_(False),
            lambda output: stats.t(1.5, output),
        ),
        (Laplace, lambda output: stats.laplace(output, torch.e**0.5)),
    ],
)
def test_a_likelihood_goes_through_prediction_and_a_file(kind, truth, tmp_path):
    model, likelihood, x = nn.Linear(1, 1), kind(), torch.linspace(-3, 5, 9)[:, None]
    model.weight.data.fill_(1)
    params = [*model.parameters(), *likelihood.parameters()]
    sampler = SparseSGLD([{"params": params, "sparse": False}], 0.0, 9)
    posterior, y = Posterior(model, sampler, likelihood=likelihood), torch.arange(9.0)
    likelihood(model(x), y).backward()
    sampler.step()
    posterior.collect()
    posterior.save(tmp_path / "p")
    given = None
    if kind is Laplace:
        with pytest.raises(ValueError, match=r"'Laplace'.*pass an instance"):
            Posterior.load(tmp_path / "p", model)
        given = Laplace().requires_grad_(False)
        given.log_scale.fill_(9)  # the samples have their own
    loaded = Posterior.load(tmp_path / "p", model, likelihood=given)
    expected = truth(model(x).detach()[:, 0])
    density = expected.logpmf(y) if kind is likelihoods.Poisson else expected.logpdf(y)
    close(loaded.log_likelihood(x, y), torch.tensor(density).float(), atol=1e-3, rtol=1e-4)
    _, *ends, includes_noise = loaded.predict_interval(x, 0.99)
    for found, end in zip(ends, expected.interval(0.99), strict=True):
        close(found.view(-1), torch.tensor(end).float(), atol=1e-3, rtol=1e-3)
    assert includes_noise


def test_auto_runs_warm_for_counts():
    params = [*nn.Linear(30, 1).parameters(), *likelihoods.Poisson().parameters()]
    assert SparseSGLD.auto(params, 100, 0.5).param_groups[0]["temperature"] == 1
