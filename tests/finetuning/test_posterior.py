import copy

import pytest
import torch
from torch import nn

from sparse_sgld import Posterior, SparseSGLD
from tests.finetuning.models import TOKENS, Mixed, finetuned, sampler_for, train
from tests.helpers import FIXTURES, assert_same, mlp, through_file


@pytest.fixture(params=[torch.float32, torch.bfloat16])
def run(request):
    """A run that has gone on past its samples, and copies of the model at each of those."""
    model, copies = Mixed().to(request.param), []
    sampler = sampler_for(model)
    posterior = Posterior(model, sampler)
    for _ in range(22):
        train(model, sampler, 1)
        if sampler.steps in posterior.steps:
            copies.append((sampler.steps, copy.deepcopy(model).eval()))
    return model, sampler, posterior, [own for step, own in copies if step in posterior.steps]


def test_it_predicts_as_copies_of_the_model_do_and_leaves_no_trace(run):
    model, sampler, posterior, copies = run
    before = copy.deepcopy(model)
    assert_same(posterior.predict(TOKENS), torch.stack([own(TOKENS) for own in copies]).detach())
    stack = torch.stack([own.conv.weight.detach().float() for own in copies])
    torch.testing.assert_close(posterior.mean()["conv.weight"], stack.mean(0))
    torch.testing.assert_close(posterior.std()["conv.weight"], stack.std(0, correction=0))
    assert 0 < posterior.inclusion_probability()["conv.weight"].mean() < 0.5
    assert "identical" not in posterior.summary(TOKENS)
    assert_same(model, before)
    train(model, sampler, 1)  # which would notice a change


@pytest.mark.parametrize("fault", [RuntimeError, KeyboardInterrupt])
def test_the_weights_are_restored_whatever_happens(fault):
    model, _, posterior = finetuned()
    before = copy.deepcopy(model)

    def fail(*_):
        raise fault

    model.head.register_forward_hook(fail)
    with pytest.raises(fault):
        posterior.predict(TOKENS)
    assert_same(model, before)


def test_autocast_sees_each_sample():
    posterior = finetuned()[2]
    with torch.autocast("cpu"):
        ours = posterior.predict(TOKENS)
    for index, outputs in enumerate(ours):
        with torch.autocast("cpu"):
            assert_same(posterior.load_sample(index, Mixed()).eval()(TOKENS).detach(), outputs)


def test_a_file_opens_on_the_base_or_on_any_sample_and_on_nothing_else(run, tmp_path):
    model, sampler, posterior, copies = run
    posterior.save(tmp_path / "p")
    dtype, expected = model.head.weight.dtype, posterior.predict(TOKENS)
    for own in (Mixed().to(dtype), *map(copy.deepcopy, copies)):
        loaded = Posterior.load(tmp_path / "p", own)
        assert_same(loaded.predict(TOKENS), expected)
        for index in (1, 0):
            assert_same(loaded.load_sample(index, own), copies[index])
    assert_same(Posterior.load(tmp_path / "p", model, sampler).predict(TOKENS), expected)
    other = Mixed().to(dtype)
    other.conv.weight.data[3, 3, 0] *= 1.01
    with pytest.raises(ValueError, match=r"'conv\.weight' differs.*same pretrained weights"):
        Posterior.load(tmp_path / "p", other)
    with pytest.raises(ValueError, match=r"'conv\.weight' differs"):
        posterior.load_sample(0, other)
    assert [path.name for path in tmp_path.iterdir()] == ["p"]


def test_a_file_has_under_8_bytes_for_each_change_and_nothing_of_the_base(tmp_path):
    model = nn.Sequential(*(nn.Linear(400, 400) for _ in range(4)), nn.Linear(400, 2))
    model[0].requires_grad_(False)
    sampler = SparseSGLD.finetune(  # the second layer is neither frozen nor sampled
        model[2:].parameters(), 9, 0.01, new=model[4].parameters(), total_steps=10, cycles=2
    )
    posterior, x = Posterior(model, sampler), torch.randn(9, 400)
    for _ in range(10):
        model.zero_grad()
        model(x).square().mean().backward()
        sampler.step()
    posterior.save(tmp_path / "p")
    assert (tmp_path / "p").stat().st_size < 8 * 3216 * len(posterior)
    model[0].bias.data += 1
    with pytest.raises(ValueError, match=r"'0\.bias' differs"):
        posterior.predict(x)


def test_a_layer_that_another_optimizer_trains_is_stored_whole():
    model, x = mlp(), torch.randn(9, 10)
    sampler = SparseSGLD.finetune(model[0].parameters(), 9, 0.2, total_steps=10, cycles=2)
    posterior, other = Posterior(model, sampler), torch.optim.SGD(model[2].parameters(), 0.1)
    for _ in range(10):
        model.zero_grad()
        model(x).square().mean().backward()
        other.step()
        sampler.step()
    assert_same(posterior.load_sample(-1, mlp()), model)


def test_only_changes_to_one_base_merge():
    first, second, other = (finetuned(Mixed(base), seed=i)[2] for i, base in enumerate((0, 0, 5)))
    expected = torch.cat([first.predict(TOKENS), second.predict(TOKENS)])
    assert_same(Posterior.merge([first, second]).predict(TOKENS), expected)
    with pytest.raises(ValueError, match="not changes to one pretrained model"):
        Posterior.merge([first, other])


def test_format_4_opens_whole():
    saved, model = torch.load(FIXTURES / "sampler_v5.pt", weights_only=True), Mixed(5)
    model.load_state_dict(saved["base"])
    posterior = Posterior.load(FIXTURES / "posterior_v4.safetensors", model)
    torch.testing.assert_close(posterior.predict(TOKENS), saved["outputs"], atol=1e-4, rtol=1e-4)
    assert (posterior.predict_set(TOKENS, 0.8) != saved["sets"]).sum() <= 1  # one is at the bound


@pytest.mark.parametrize("part", ["positions", "values"])
def test_a_damaged_change_is_refused(part):
    _, _, posterior = finetuned()
    state = through_file(posterior.state_dict())
    own = state["tensors"][f"{part}/conv.weight"]
    state["tensors"][f"{part}/conv.weight"] = own.long() * 1000
    with pytest.raises(ValueError, match=r"damaged.*conv\.weight"):
        posterior.load_state_dict(state)


def test_runs_that_went_past_their_last_sample_merge():
    parts = [finetuned(steps=21, seed=seed)[2] for seed in (0, 1)]
    expected = torch.cat([part.predict(TOKENS) for part in parts])
    assert_same(Posterior.merge([Posterior.merge(parts)]).predict(TOKENS), expected)


def test_a_layer_that_is_added_later_keeps_its_pretrained_weights():
    model, base = Mixed(), Mixed()
    first = [*model.embedding.parameters(), *model.head.parameters()]
    sampler = SparseSGLD.finetune(first, 24, 0.25, new=model.head.parameters(), total_steps=20)
    train(model, sampler, 5)
    sampler.add_param_group({"params": model.conv.parameters()})
    train(model, sampler, 15)
    assert 0.7 < (model.conv.weight == base.conv.weight).float().mean() < 1
