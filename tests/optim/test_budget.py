import pytest
import torch

from sparse_sgld import SparseSGLD
from sparse_sgld._rules.screening import relevance
from tests.helpers import assert_inactive_are_zero, assert_same, mlp, sampler_for, train


def test_the_budget_falls_cubically():
    model = mlp(width=200)
    sampler = sampler_for(model, density=0.1, density_steps=20, screen=1)
    for step in range(1, 26):
        train(model, sampler, 1)
        expected = 0.1 + 0.9 * max(1 - step / 20, 0) ** 3
        assert expected - 1 / 2803 < sampler.density() <= expected


@pytest.mark.parametrize("density_steps", [1, 5, 30])
def test_the_budget_is_met_on_time_however_little_is_screened(density_steps, device):
    model = mlp().to(device)
    sampler = sampler_for(model, density_steps=density_steps, screen=1)
    train(model, sampler, density_steps)
    assert sampler.density() == 67 / 339
    assert_inactive_are_zero(sampler)


def test_with_no_steps_each_tensor_is_cut_to_its_share_by_magnitude():
    model, whole = mlp(), mlp()
    sampler = sampler_for(model, density_steps=0)
    assert sampler.density() <= 0.2
    for layer, count in ((0, 30), (2, 9)):  # 67 weights, less 27 biases, shared 240 to 72
        sizes = whole[layer].weight.abs()
        assert torch.equal(
            sampler.mask(model[layer].weight), sizes >= sizes.flatten().topk(count)[0][-1]
        )
    assert_inactive_are_zero(sampler)


def test_the_three_starts():
    for init, density in (("full", 1), ("empty", 27 / 339), ("nonzero", 239 / 339)):
        model = mlp()
        model[0].weight.data[:10] = 0
        sampler = sampler_for(model, init=init, density=None)
        assert sampler.density() == density
        assert_inactive_are_zero(sampler)


def test_an_empty_model_grows_into_its_budget(device):
    model = mlp().to(device)
    sampler = sampler_for(model, init="empty", density_steps=0)
    train(model, sampler, 3)
    assert sampler.density() == 67 / 339


def test_a_group_added_later_is_cut_to_its_share(device):
    model = mlp().to(device)
    sampler = sampler_for(model[0].parameters())
    train(model, sampler, 10)
    sampler.add_param_group({"params": model[2].parameters(), "lr": 0.01})
    assert sampler.mask(model[2].weight).sum() == 10
    train(model, sampler, 1)
    assert sampler.density() == 67 / 339


def test_a_group_that_breaks_the_budget_is_not_added():
    model = mlp()
    sampler = sampler_for(model[0].parameters())
    before = sampler.state_dict()
    with pytest.raises(ValueError, match="dense tensors alone"):
        sampler.add_param_group({"params": model[2].parameters(), "sparse": False})
    assert_same(sampler.state_dict(), before)
    assert sampler.density() == 1


def test_a_parameter_without_gradient_rests_and_counts(device):
    model = mlp().to(device)
    unused = torch.nn.Parameter(torch.ones(3, 3, device=device))
    sampler = sampler_for([*model.parameters(), unused])
    train(model, sampler, 12)
    assert torch.equal(unused, torch.ones_like(unused))
    assert sampler.density() == 69 / 348


def test_resting_tensors_that_fill_the_budget_do_not_empty_the_others():
    model = mlp()
    sampler = sampler_for([*model.parameters(), torch.nn.Parameter(torch.ones(30, 30))])
    with pytest.warns(RuntimeWarning, match="get no gradient"):
        train(model, sampler, 12)
    assert sum(sampler.mask(model[i].weight).sum() for i in (0, 2)) == 220 * 312 // 1212


def test_an_emptied_layer_gets_a_warning(device):
    layer = torch.nn.Linear(10, 3).to(device)
    sampler = SparseSGLD(layer.named_parameters(), 0.01, 10, u=50, screen=1.0)
    with pytest.warns(RuntimeWarning, match="weight has lost its last active weight"):
        train(layer, sampler, 100)


def test_the_summary_counts_active_weights_by_layer():
    model = mlp()
    lines = sampler_for(model.parameters(), density_steps=0).summary(model).splitlines()
    assert lines[1].split() == ["0.weight", "30", "240", "12.50%"]
    assert lines[-1].split() == ["total", "66", "339", "19.47%"]


@pytest.mark.parametrize("screening", ["current", "holdout"])
def test_large_weights_that_the_loss_does_not_feel_give_way(screening, device):
    """A 3 × 3 kernel meets a 1 × 1 image, as late in a ResNet, with its centre alone."""
    layer = torch.nn.Conv2d(8, 8, 3, padding=1, bias=False).to(device)
    x = torch.randn(64, 8, 1, 1, device=device)
    target = layer(x).detach() + torch.randn_like(x)
    torch.nn.init.constant_(layer.weight, 1.0)
    torch.nn.init.constant_(layer.weight[:, :, 1, 1], 0.3)
    sampler = sampler_for(
        layer, lr=1e-4, num_data=10_000, precondition=True, temperature=0.001, density=1 / 9,
        density_steps=20, screening=screening, boost=False,
    )  # fmt: skip
    for _ in range(30):
        sampler.step(lambda: (layer.zero_grad(), (layer(x) - target).square().mean().backward()))
    assert sampler.mask(layer.weight)[:, :, 1, 1].sum() >= 60


def test_relevance_discounts_only_active_weights_below_the_mean():
    rms, mean = torch.tensor([1.0, 3.0, 1.0, 0.0]), torch.tensor([2.0, 2.0, 2.0, 0.0])
    active = torch.tensor([True, True, False, True])
    assert relevance(rms, mean, active).tolist() == [0.5, 1, 1, 1]


def test_a_pruned_network_falls_from_where_it_starts(device):
    model = mlp(width=200).to(device)
    model[0].weight.data[50:] = 0
    sampler = sampler_for(model, init="nonzero", density=0.1, density_steps=20)
    start = sampler.density()
    for step in range(1, 21):
        train(model, sampler, 1)
        expected = 0.1 + (start - 0.1) * (1 - step / 20) ** 3
        assert expected - 1 / 2803 < sampler.density() <= expected


def test_the_budget_keeps_exactly_the_best_scores(device):
    """With this spike, and no gradient, a score is a weight's square and nothing else."""
    sizes = torch.randperm(50_000, device=device).float().add(1).split([30_000, 20_000])
    params = [torch.nn.Parameter(part.view(100, -1).clone()) for part in sizes]
    sampler = SparseSGLD(params, 0.0, 10, spike_precision=1e9, density=0.123, density_steps=1)
    for parameter in params:
        parameter.grad = torch.zeros_like(parameter)
    sampler.step()
    kept = torch.cat([sampler.mask(parameter).flatten() for parameter in params])
    assert torch.equal(kept, torch.cat(sizes) > 50_000 - 6150)


def test_ties_go_by_position_across_tensors_and_precisions(device):
    dtypes = [torch.float32, torch.float32 if device == "mps" else torch.float64, torch.bfloat16]
    params = [torch.nn.Parameter(torch.ones(100, 200, dtype=d, device=device)) for d in dtypes]
    sampler = SparseSGLD(params, 0.0, 10, spike_precision=2.0**50, density=0.61, density_steps=1)
    for parameter in params:
        parameter.grad = torch.zeros_like(parameter)
    sampler.step()
    kept = torch.cat([sampler.mask(parameter).flatten() for parameter in params])
    assert torch.equal(kept.cpu(), torch.arange(60_000) < 36_600)
