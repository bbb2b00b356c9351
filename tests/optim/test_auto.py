"""What `SparseSGLD.auto` reads from a model."""

import copy
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from sparse_sgld import SamplingSchedule, SparseSGLD, likelihoods
from sparse_sgld._spec.initial_weights import looks_trained
from sparse_sgld.optim.status import Status
from tests.helpers import FIXTURES, Run, mlp, train

INITS = [nn.init.normal_, nn.init.kaiming_uniform_, nn.init.orthogonal_, nn.init.zeros_]
INITS += [nn.init.eye_, partial(nn.init.sparse_, sparsity=0.9)]


@given(st.integers(1, 300), st.integers(1, 300), st.sampled_from(INITS), st.integers(0, 999))
def test_random_weights_never_look_trained(rows, columns, init, seed):
    torch.manual_seed(seed)
    weight = init(torch.empty(rows, columns))
    if weight.all():
        weight[0] *= rows == 1  # a padding row
    assert not looks_trained(weight)


def test_trained_weights_do_and_their_biases_with_them():
    model = mlp(width=64)
    train(model, SparseSGLD([{"params": model.parameters(), "sparse": False}], 0.5, 10**6), 150)
    model[2].reset_parameters()
    roles = Status(SparseSGLD.auto(model.parameters(), 100, 0.5)).specs
    assert [role.trained for role in roles.values()] == [True] * 2 + [False] * 2


def test_a_small_new_head_keeps_weights_and_large_embeddings_take_less_than_their_share():
    def trained(rows, columns, size):
        return nn.Parameter(size * torch.randn(rows, columns) * (0.5 + torch.rand(rows, 1)))

    body = [trained(64, 64, 0.2) for _ in range(4)]
    embeddings, head = trained(1000, 64, 1.0), nn.Parameter(0.01 * torch.randn(50, 64))
    sampler = SparseSGLD.auto([embeddings, *body, head], 1000, 0.1, density_steps=30)
    for parameter in sampler.param_groups[0]["params"]:
        parameter.grad = 1e-3 * torch.randn_like(parameter)
    for _ in range(30):
        sampler.step()
    densities = [float(sampler.mask(p).float().mean()) for p in (embeddings, *body, head)]
    assert sampler.density() == pytest.approx(0.1, abs=1e-4)
    assert 0.01 < densities[0] < 0.09
    assert min(densities[1:-1]) > 0.1
    assert densities[-1] > 0.05  # by magnitude alone it would keep next to none


def test_scales_and_scalars_stay_dense_and_biases_do_if_they_fit():
    model = nn.Sequential(nn.Linear(500, 100), nn.LayerNorm(100), nn.Linear(100, 50))
    params = [*model.parameters(), *likelihoods.Gaussian().parameters()]

    def sparse(density):
        return SparseSGLD.auto(params, 100, density).param_groups[0]["sparse"]

    assert sparse(0.01) == [True, True, False, True, True, True, False]
    assert sparse(0.5) == [True, False, False, False, True, False, False]


@pytest.mark.parametrize("heteroscedastic", [False, True])
def test_a_gaussian_likelihood_makes_the_chain_warm(heteroscedastic):
    noise = copy.deepcopy(likelihoods.Gaussian(heteroscedastic))
    warm = SparseSGLD.auto([*mlp().parameters(), *noise.parameters()], 100, 0.5).param_groups[0]
    cold = SparseSGLD.auto([*mlp().parameters(), nn.Parameter(torch.ones(()))], 100, 0.5)
    assert (warm["temperature"], warm["slab_precision"]) == (1, "learn")
    assert cold.param_groups[0]["temperature"] == 0.001


def test_groups_come_before_overrides_and_those_before_its_own_choices():
    model = mlp()
    groups = [{"params": model[0].weight, "lr": 0.5}, {"params": model.parameters()}]
    sampler = SparseSGLD.auto(groups, 100, 0.5, lr=0.25, momentum=0)
    assert [(g["lr"], g["momentum"]) for g in sampler.param_groups] == [(0.5, 0), (0.25, 0)]


@pytest.mark.parametrize("build", [mlp, lambda: nn.Linear(10, 3)])
def test_density_1_drops_nothing(build):
    model = build()
    sampler = SparseSGLD.auto(model.parameters(), 100, 1)
    schedule = SamplingSchedule(sampler, 20, 2)
    for _ in range(20):
        train(model, sampler, 1)
        schedule.step()
        assert sampler.density() == 1


@pytest.mark.parametrize(
    ("params", "density", "message"),
    [
        (mlp().parameters, 10, "density must be"),
        (list, 0.1, "empty parameter list"),
        (lambda: list(mlp()), 0.1, "model.parameters"),
        (lambda: nn.LazyLinear(3).parameters(), 0.1, "forward pass first"),
    ],
)
def test_bad_arguments_are_named(params, density, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SparseSGLD.auto(params(), 100, density)


def test_a_groups_lr_scales_the_steps_of_all_its_tensors():
    def first_moves(factor):
        model = nn.Sequential(nn.Linear(900, 8), nn.Linear(8, 8))
        sampler = SparseSGLD.auto(model.parameters(), 100, 1, temperature=0, weight_decay=0)
        sampler.param_groups[0]["lr"] *= factor
        before = copy.deepcopy(model)
        for parameter in model.parameters():
            parameter.grad = torch.ones_like(parameter)
        sampler.step()
        return [
            (old.weight - new.weight).mean().item() for old, new in zip(before, model, strict=True)
        ]

    wide, narrow = first_moves(1)
    assert narrow / wide == pytest.approx((900 / 16) ** 0.5, rel=1e-3)
    assert first_moves(3) == pytest.approx([3 * wide, 3 * narrow], rel=1e-3)


def test_a_checkpoint_with_a_group_for_each_tensor_goes_on_as_it_did():
    saved, run = torch.load(FIXTURES / "auto_v3.pt", weights_only=True), Run(seed=5)
    run.load_state_dict(saved)
    torch.testing.assert_close(run.on(10).model.state_dict(), saved["ten_steps_on"])


@pytest.mark.parametrize("option", [{"density_steps": 0}, {"init": "empty"}])
def test_weights_that_the_sampler_switched_off_are_not_taken_for_loaded_ones(option):
    model = mlp()
    sampler = SparseSGLD.auto(model.parameters(), 100, 0.2, **option)
    chosen = [sampler.param_groups[0][name] for name in ("lr_scale", "spike_precision")]
    train(model, sampler, 1)
    assert [sampler.param_groups[0][name] for name in ("lr_scale", "spike_precision")] == chosen
