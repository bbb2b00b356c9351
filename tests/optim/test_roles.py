"""What the sampler reads from a model, and what it guesses without one."""

import copy
import pickle
import threading

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from sparse_sgld import Posterior, SparseSGLD, likelihoods
from sparse_sgld._spec.groups import each_of
from sparse_sgld.optim.status import Status
from tests.helpers import STRICT, assert_same, backward, batch, mlp, through_file, train

pytestmark = STRICT


def mixed():
    """A trained body, in which some tensors are equally long, and a fresh head."""
    torch.manual_seed(0)
    body = nn.LayerNorm(10), nn.Linear(10, 40), nn.LayerNorm(40), nn.Linear(40, 40), nn.Tanh()
    for layer in body[1::2]:
        layer.weight.data *= torch.logspace(-2, 0, 40)[:, None]
    return nn.Sequential(*body, nn.Linear(40, 3))


def regrouped(model, order, cut):
    params = list(model.parameters())
    return [{"params": [params[i] for i in some]} for some in (order[:cut], order[cut:])]


def options_by_name(model, sampler):
    found = {}
    for group in sampler.param_groups:
        lrs = [group["lr"] * scale for scale in each_of(group, "lr_scale", 1)]
        others = (each_of(group, x) for x in ("slab_precision", "spike_precision", "sparse"))
        found |= dict(zip(group["params"], zip(lrs, *others, strict=True), strict=True))
    roles = Status(sampler).specs
    return {name: (*found[p], roles[p].trained) for name, p in model.named_parameters()}


@settings(max_examples=15)
@given(st.permutations(range(10)), st.integers(1, 9), st.sampled_from(["auto", "finetune"]))
def test_no_option_depends_on_the_groups_or_their_order(order, cut, way):
    model, build = mixed(), getattr(SparseSGLD, way)
    options = {"new": list(model[5].parameters())} if way == "finetune" else {}
    expected = options_by_name(model, build(model, 100, 0.6, **options))
    sampler = build(regrouped(model, order, cut), 100, 0.6, model=model, **options)
    torch.testing.assert_close(options_by_name(model, sampler), expected)
    assert [name for name, row in expected.items() if not row[-1]] == ["5.weight", "5.bias"]


def test_a_classifier_turns_warm_however_it_is_grouped():
    model = mlp()
    groups = regrouped(model, [1, 3, 2, 0], 2)
    sampler = SparseSGLD.auto(groups, 16, 0.5, model=model, total_steps=400, cycles=2)
    for _ in range(201):
        sampler.step(lambda: backward(model))
    assert [group["temperature"] for group in sampler.param_groups] == [0.5, 0.5]


def test_kinds_come_from_the_layers():
    model = nn.ModuleDict(
        {
            "tokens": nn.Embedding(4, 9, padding_idx=-1),
            "norm": nn.LayerNorm((3, 3)),
            "up": nn.ConvTranspose1d(2, 8, 3),
            "normed": nn.utils.parametrizations.weight_norm(nn.Linear(9, 5)),
        }
    )
    nn.init.ones_(model.up.bias)  # which looks like a normalisation's scales
    roles = Status(sampler := SparseSGLD.auto(model, 100, 0.5)).specs
    assert [role.needs_rows for role in roles.values()] == [True, *[False] * 6, True]
    kinds = ["embedding", "scale", "bias", "convolution", "bias", "bias", "scale", "matrix"]
    assert [role.kind for role in roles.values()] == kinds
    assert (roles[model.tokens.weight].padding, roles[model.up.weight].inputs) == (3, 6)
    assert roles[model.normed.bias].layer is model.normed.parametrizations.weight.original1
    assert "param_names" not in sampler.param_groups[0]


def test_vectors_of_a_frozen_trained_body_count_as_trained_whenever_they_join():
    model = mixed()
    sampler = SparseSGLD(model[5].parameters(), 0.1, 100, model=model, density=0.9, total_steps=9)
    sampler.add_param_group({"params": model[2].parameters()})
    assert [role.trained for role in Status(sampler).specs.values()] == [True, True, False, False]
    assert "2.weight" in sampler.summary()


def test_the_summary_says_what_was_assumed():
    model = nn.Sequential(nn.Embedding(50, 10, padding_idx=0), *mixed()[1:])
    read, guessed = (
        " ".join(SparseSGLD.auto(params, 100, 0.5).summary(model).split())
        for params in (model, model.parameters())
    )
    assert "assumed" not in read
    assert "assumed" in guessed
    assert "Embeddings: 0.weight. With a padding row: 0.weight." in guessed
    assert all("look pretrained: 1.weight; 3.weight. Pass" in text for text in (read, guessed))


def test_a_sampler_copies_and_resumes_with_its_roles_where_its_model_cannot_be_copied():
    model = mixed()
    model.lock = threading.Lock()
    groups = regrouped(model, [1, 3, 5, 7, 9, 0, 8, 4, 2, 6], 5)
    sampler = SparseSGLD.auto(groups, 100, 0.5, model=model, total_steps=20, cycles=2)
    train(model, sampler, 3)
    blind = SparseSGLD.auto(groups, 100, 0.5)
    blind.load_state_dict(through_file(sampler.state_dict()))
    for other in (copy.deepcopy(sampler), pickle.loads(pickle.dumps(sampler)), blind):
        assert_same(other, sampler)
        assert other.summary() == sampler.summary()


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("way", ["swap", "auto", "finetune"])
def test_a_likelihood_joins_the_last_group_and_reaches_the_posterior(way, named):
    model, noise, (x, _) = mlp(), likelihoods.Gaussian(), batch()
    groups = [{"params": (y.named_parameters if named else y.parameters)()} for y in model[::2]]
    options = {"num_data": 16, "density": 0.5, "total_steps": 20, "likelihood": noise}
    sampler = getattr(SparseSGLD, way, SparseSGLD)(groups, lr=0.01, **options)
    posterior = Posterior(model, sampler)
    for _ in range(20):
        sampler.step(lambda: (sampler.zero_grad(), noise(model(x), x[:, :3]).backward()))
    assert sampler.param_groups[1]["params"][-1] is noise.log_std
    assert sampler.param_groups[0]["temperature"] == 1
    assert posterior.predict_interval(x).includes_noise


@pytest.mark.parametrize("kind", [likelihoods.Gaussian, likelihoods.Poisson])
@pytest.mark.parametrize(
    "replace",
    [
        lambda noise: noise.load_state_dict(noise.state_dict(), assign=True),
        lambda noise: noise.to("meta").to_empty(device="cpu"),
    ],
)
def test_a_regression_is_known_after_its_noise_was_replaced(kind, replace):
    replace(noise := kind())
    sampler = SparseSGLD.auto([*mlp().parameters(), *noise.parameters()], 100, 0.5)
    assert sampler.param_groups[0]["temperature"] == 1


def test_attaching_a_posterior_does_not_change_the_chain():
    models = [mlp(), mlp()]
    for model in models:
        sampler = SparseSGLD.auto(model, 100, 0.5, total_steps=20, cycles=2, seed=0)
        posterior = Posterior(model, sampler) if model is models[0] else None
        train(model, sampler, 20, posterior)
    assert_same(*models)


def test_tables_of_one_column_stay_dense_while_the_budget_allows():
    model = nn.ModuleList([nn.Embedding(300, 20), nn.Embedding(200, 1), nn.Embedding(300, 1)])

    def sparse(params, density):
        return SparseSGLD(params, 0.1, 9, density=density, total_steps=9).param_groups[0]["sparse"]

    assert sparse(model, 0.3) == sparse(model.parameters(), 0.3) == [True, False, False]
    assert sparse(model, 0.1) == [True, False, True]
    assert sparse(model, 0.02) == [True, True, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": mlp()}, "none of this model's parameters"),
        ({"model": "mlp"}, "model must be a torch.nn.Module"),
        ({"likelihood": nn.MSELoss()}, "likelihood must be one of"),
    ],
)
def test_a_wrong_model_or_likelihood_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SparseSGLD(mlp().parameters(), 0.1, 100, **options)


@pytest.mark.parametrize("is_read", [False, True])
def test_an_embedding_takes_larger_steps_only_if_a_layer_reads_it(is_read):
    model = nn.Sequential(nn.Embedding(50, 8), nn.Linear(8, 1) if is_read else nn.Identity())
    quiet = {"temperature": 0, "weight_decay": 0, "density": 0.25}
    sampler, table = SparseSGLD(model, 1e-3, 100, total_steps=30, **quiet), model[0].weight
    torch.optim.lr_scheduler.StepLR(sampler, 99)
    table.grad = torch.ones(50, 8)
    befores = [(table.detach().clone(), sampler.step())[0] for _ in range(30)]
    assert table.any(1).all()
    move = float((befores[-1] - table.detach())[sampler.mask(table)].median())
    assert move > 3e-3 if is_read else move == pytest.approx(1e-3, rel=0.01)


def test_two_matrices_are_not_taken_for_weight_norm_by_their_names():
    model = nn.Module()
    model.w_g, model.w_v = (nn.Parameter(torch.randn(64, 64) / 8) for _ in range(2))
    for params in (model, model.named_parameters()):
        sampler = SparseSGLD.auto(params, 1000, 0.1, total_steps=100)
        assert sampler.param_groups[0]["sparse"] == [True, True]
