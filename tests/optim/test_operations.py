"""A budget in multiply-adds."""

import pytest
import torch
from torch import nn

from sparse_sgld import SparseSGLD, Units
from sparse_sgld._spec.operations import costs_of
from tests.helpers import FIXTURES, assert_same, through_file

X = torch.randn(8, 2, 9, 9, generator=torch.Generator().manual_seed(0))
USES = {0: 49, 2: 9, 4: 1}  # of each layer's weights, for one image


def network():
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Conv2d(2, 8, 3), nn.Tanh(), nn.Conv2d(8, 8, 3, 2), nn.Flatten(), nn.Linear(72, 5)
    )


def share(model):
    spent, full = (
        sum(USES[i] * count(model[i].weight) for i in USES)
        for count in (torch.count_nonzero, torch.numel)
    )
    return int(spent) / full


def train(model, sampler, steps):
    for _ in range(steps):
        sampler.zero_grad()
        (model(X.to(model[0].weight.device)) - 1).square().mean().backward()
        sampler.step()


@pytest.mark.parametrize(
    "options", [{"total_steps": 20}, {"density_steps": 10}, {"density_steps": 0}]
)
def test_the_budget_is_met_in_every_step_once_it_has_landed(options, device):
    model = network().to(device)
    sampler = SparseSGLD(model, 0.01, 1000, density=0.2, cost="macs", example=X, **options)
    train(model, sampler, 14)
    for _ in range(5):
        train(model, sampler, 1)
        assert 0.18 < share(model) == sampler.density() <= 0.2
    assert all(model[i].bias.all() for i in USES)


def test_costly_weights_give_way_sooner():
    kept = []
    for options in ({}, {"cost": "macs", "example": X}):
        model = network()
        train(model, SparseSGLD.auto(model, 1000, 0.2, total_steps=40, seed=0, **options), 40)
        kept.append(model[4].weight.count_nonzero() / model[0].weight.count_nonzero())
    assert kept[1] > 2 * kept[0]


def test_a_checkpoint_holds_the_costs():
    model, other = network(), network()
    sampler = SparseSGLD.auto(model, 1000, 0.2, cost="macs", example=X, total_steps=20, seed=0)
    train(model, sampler, 8)
    other.load_state_dict(model.state_dict())
    (resumed := SparseSGLD(other, 1.0, 5)).load_state_dict(through_file(sampler.state_dict()))
    train(model, sampler, 12), train(other, resumed, 12)
    assert_same(model, other)


def test_format_7_goes_on():
    saved, model = torch.load(FIXTURES / "sampler_v7.pt", weights_only=True), network()
    model.load_state_dict(saved["model"])
    (sampler := SparseSGLD(model, 1.0, 5)).load_state_dict(saved["sampler"])
    train(model, sampler, 12)
    assert 0.18 < share(model) <= 0.2


def test_each_kind_of_layer_is_counted():
    class Mixed(nn.Module):
        def __init__(self):
            super().__init__()
            self.table, self.lstm = nn.Embedding(9, 4), nn.LSTM(4, 4)
            self.attention, self.up = nn.MultiheadAttention(4, 1), nn.ConvTranspose1d(4, 4, 2, 2)
            self.head = nn.utils.parametrizations.weight_norm(nn.Linear(10, 3))

        def forward(self, tokens):
            x = self.lstm(self.table(tokens))[0]
            return self.head(self.up(self.attention(x, x, x)[0].T)[0])

    costs = costs_of(model := Mixed(), torch.arange(5))
    assert {name: costs[p] for name, p in model.named_parameters() if p in costs} == {
        "lstm.weight_ih_l0": 5, "lstm.weight_hh_l0": 5, "attention.in_proj_weight": 5,
        "attention.out_proj.weight": 5, "up.weight": 5, "head.parametrizations.weight.original1": 1,
    }  # fmt: skip


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"example": None}, "a batch of its inputs"),
        ({"cost": "weights"}, "only for"),
        ({"cost": "flops"}, "cost must be"),
        ({"density": None}, "needs a density"),
        ({"prior_center": "initial"}, "stays dense"),
        ({"units": Units}, "cost of their own"),
    ],
)
def test_bad_options_are_refused(options, message):
    model = network()
    options = options | ({"units": Units(model, X)} if "units" in options else {})
    with pytest.raises(ValueError, match=message):
        SparseSGLD(model, 0.1, 9, **{"density": 0.2, "cost": "macs", "example": X} | options)
