"""Models that a plain copy, or a plain pass, would get wrong."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, parametrize

from sparse_sgld import sample, to_sparse
from tests.helpers import assert_same, mlp

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:steps=.* leaves")
close = torch.testing.assert_close
X = torch.randn(200, 10, generator=torch.Generator().manual_seed(0))
Y = X[:, :3].argmax(1)
QUICK = {"steps": 160, "chains": 2, "seed": 0, "temperature": 0.001}


class Odd(nn.Module):
    def __init__(self, how):
        super().__init__()
        self.how, self.body, self.head, self.side = how, mlp(), nn.Linear(3, 3), nn.Linear(3, 99)
        self.register_buffer("calls", torch.zeros(()))
        self.seen = seen = {}
        self.body.register_forward_hook(lambda _, __, output: seen.update(last=output))
        self.shortcut = lambda x: self.body(x)

    def forward(self, x):
        if self.how == "changes its input":
            x /= 2
        if self.how == "changes a buffer" and not self.training:
            x = x * 0.9 ** self.calls.add_(1).sub(self.calls.new_tensor(1)).clamp(max=1)
        hidden = self.shortcut(x) if self.how == "closure" else self.body(x)
        output = self.head(self.seen["last"] if self.how == "hook" else hidden)
        return (output, self.side(hidden)) if self.training else output


@pytest.mark.parametrize("how", ["closure", "hook", "changes its input", "changes a buffer"])
def test_every_way_to_run_a_sample_gives_that_samples_outputs(how):
    (model := Odd(how))(X.clone())  # which leaves an activation in it
    before, x = copy.deepcopy(model.state_dict()), X.clone()
    posterior = sample(model, (x, Y), 0.2, **QUICK)
    assert_same(model.state_dict(), before)
    assert all(parameter.grad is None for parameter in model.parameters())
    each = [posterior.load_sample(i, Odd(how)).eval() for i in range(2)]
    assert sum(int(p.count_nonzero()) for p in each[0].parameters()) <= 0.2 * 747
    copies, module = [to_sparse(network) for network in each], posterior.to_module()
    expected = torch.stack([network(X.clone()) for network in each]).detach()
    assert (expected.mean(0).argmax(1) == Y).float().mean() > 0.8
    close(torch.stack([network(X.clone()) for network in copies]), expected)
    for _ in range(2):
        close(posterior.predict(x), expected)
        close(module(x)["samples"], expected)
    assert_same(x, X)


def test_a_loss_that_reaches_the_users_own_model_is_refused():
    model = mlp()
    with pytest.raises(ValueError, match=r"reaches the original's 0\.weight"):
        sample(model, (X, Y), 0.3, loss=lambda _, batch: F.cross_entropy(model(batch[0]), batch[1]))


def test_frozen_parts_stay_in_evaluation_mode():
    body = nn.Sequential(nn.Linear(10, 10), nn.BatchNorm1d(10, affine=False), nn.Dropout())
    model, modes = nn.Sequential(body.requires_grad_(False), mlp()), set()
    body[2].register_forward_hook(lambda layer, *_: modes.add(layer.training))
    last = sample(model, (X, Y), 0.5, **QUICK).load_sample(-1, copy.deepcopy(model))
    assert modes == {False}
    assert_same(last[0], body)


def test_weight_norm_works_and_a_cache_of_it_does_not_mix_the_samples():
    model = nn.Sequential(mlp(), parametrizations.weight_norm(nn.Linear(3, 40)), nn.Linear(40, 3))
    posterior = sample(model, (X, Y), 0.3, **QUICK)
    expected = posterior.predict(X)
    with parametrize.cached():
        close(posterior.predict(X), expected)


def test_segmentation_with_an_own_loss_has_its_classes_in_the_channels():
    def loss(model, batch):
        return F.cross_entropy(model(batch[0]), batch[1])

    images = X.view(20, 4, 5, 5)
    posterior = sample(nn.Conv2d(4, 4, 1), (images, images.argmax(1)), 0.9, loss=loss, **QUICK)
    close(posterior.predict_proba(images).sum(1), torch.ones(20, 5, 5))


def test_a_module_of_many_samples_follows_an_edit_at_any_batch_size():
    module = sample(mlp(), (X, X[:, :3]), 0.3, steps=200, chains=1, seed=0).to_module()
    module.members.networks[3][2].bias.data += 5
    close(module(X[:2])["mean"], module(X.repeat(9, 1))["mean"][:2])


def test_a_sparse_layer_follows_its_options_and_each_copy_its_own_weight():
    layer, x = nn.Conv2d(128, 128, 3, padding=1), torch.randn(4, 128, 16, 16)
    layer.weight.data *= torch.rand_like(layer.weight) < 0.02
    layer.stride, layer.dilation, layer.padding = 1, (2, 2), (2, 1)
    sparse = to_sparse(layer)
    twins = (
        copy.copy(sparse),
        sparse._replicate_for_data_parallel(),
        pickle.loads(pickle.dumps(sparse)),
    )
    for twin in twins:
        twin._parameters = {"weight": nn.Parameter(2 * sparse.weight, False), "bias": None}
        assert twin.forward.layer is twin
        close(twin(x), 2 * (layer(x) - layer.bias[:, None, None]).detach(), atol=1e-4, rtol=1e-4)
