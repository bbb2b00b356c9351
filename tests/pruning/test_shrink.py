import copy

import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from sparse_sgld import Units, load_shrunk, shrink
from tests.helpers import FIXTURES, assert_same, in_onnx_runtime, mlp
from tests.pruning import zoo
from tests.pruning.zoo import IMAGE, ROWS, ZOO, Net, built, cut, macs, output


def another(example):
    if isinstance(example, dict):
        return {"input_ids": torch.randint(1, 20, (3, 7))}
    return torch.randn(3, *example.shape[1:])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ZOO)
def test_units_are_found_and_removed_exactly_and_load_again(name, tmp_path):
    model, example = built(name)
    sampler = cut(model, example, 0.85)
    rows = [line.split() for line in sampler.summary().splitlines()[1:]]
    assert {r[0]: int(r[3]) for r in rows if r[0] not in ("total", "left")} == ZOO[name][2]
    before, small, x = copy.deepcopy(model), shrink(model, example), another(example)
    assert_same(model, before)
    assert_close(output(small, x), output(model, x))
    assert macs(small, example) / macs(model, example) == pytest.approx(sampler.density())
    assert sampler.density() <= 0.85
    safetensors.torch.save_model(small, tmp_path / "small.safetensors")
    loaded = load_shrunk(built(name)[0], tmp_path / "small.safetensors")
    assert_same(output(loaded, x), output(small, x))


@pytest.mark.parametrize("name", ["concatenated and flattened", "grouped", "depthwise", "GPT-2"])
def test_the_cost_in_weights_is_what_is_left(name):
    model, example = built(name)
    sampler = cut(model, example, 0.6, cost="weights")
    left = zoo.weights(shrink(model, example)) / zoo.weights(model)
    assert 0.45 < left == pytest.approx(sampler.density())


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("softmax", "a: removing them would change the outputs"),
        ("softmax", "c: they are outputs"),
        ("layer norm", "0: they meet 1, a LayerNorm"),
        ("tied", "0: 0 shares its weights"),
    ],
)
def test_what_is_left_whole_is_named_and_not_shrunk(name, line):
    model, example = built(name)
    assert f"left whole: {line}" in Units(model, example).summary()
    reader = [layer for layer in model.modules() if isinstance(layer, nn.Linear)][1]
    reader.weight.data[:, ::2] = 0
    assert zoo.weights(shrink(model, example)) == zoo.weights(model)


def test_a_zero_in_the_trained_model_or_the_example_hides_no_fault():
    model = zoo.between(lambda x: x.softmax(1))
    model.c.weight.data.zero_()
    assert "left whole: a:" in Units(model, torch.zeros(1, 10)).summary()


def test_ignored_frozen_and_idle_layers_stay_whole():
    model = zoo.residual()
    model.spare = nn.Linear(3, 3)
    model.excite.requires_grad_(False)
    model.wide = model.a
    with pytest.raises(
        ValueError, match=r"(?s)no unit.*a is ignored.*frozen.*spare: it does not run"
    ):
        Units(model, IMAGE, ignore=["wide"])
    with pytest.raises(ValueError, match="ignore must hold modules of this model"):
        Units(model, IMAGE, ignore=[nn.ReLU()])


@pytest.mark.parametrize(
    ("build", "example", "count"),
    [
        (lambda: nn.Sequential(nn.BatchNorm1d(10), mlp()), ROWS, 10),
        (lambda: nn.Sequential(nn.Flatten(), nn.Linear(108, 3)), IMAGE, 108),
        (zoo.concatenated, IMAGE, 3),
    ],
)
def test_a_model_that_reads_fewer_inputs_still_takes_all(build, example, count):
    model, x = build().eval(), another(example)
    sampler = cut(model, example, 0.3, inputs=True)
    name, _, active, size, _ = sampler.summary().splitlines()[1].split()
    assert (name, int(size)) == ("inputs", count)
    small = shrink(model, example)
    used = torch.autograd.grad(small(x.requires_grad_()).sum(), x)[0].any(0)
    assert used.view(count, -1).any(1).sum() == int(active) < count
    assert macs(small, example) / macs(model, example) == pytest.approx(sampler.density())
    assert_close(load_shrunk(build(), small.state_dict())(x), model(x))
    assert_close(shrink(small, example)(x), model(x))


@pytest.mark.parametrize("leak", [lambda x: x - x.mean(1, keepdim=True), None])
def test_inputs_with_a_way_round_their_switch_get_none(leak):
    model = Net(lambda m, x: m.net(leak(x)) if leak else m.net(x) + x[:, :1].exp(), net=mlp())
    assert "left whole: inputs:" in Units(model, ROWS, inputs=True).summary()


def test_dead_ends_and_constants_go():
    model = nn.Sequential(nn.Linear(10, 6), nn.Tanh(), nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 3))
    with torch.no_grad():
        model[4].weight[:, 0] = 0  # unread
        model[2].weight[1:, 0] = 0  # read only by that one
        model[0].weight[1] = 0  # constant
        model[2].weight[2, 2:] = 0  # fed only by that one
    small = shrink(model.requires_grad_(False), ROWS[:1])
    assert [small[i].out_features for i in (0, 2)] == [4, 3]
    assert_close(small(ROWS), model(ROWS))


@settings(max_examples=12)
@given(st.sampled_from(list(ZOO)[:6]), st.floats(0, 0.1), st.integers(0, 1000))
def test_any_sparse_model_keeps_its_function(name, density, seed):
    torch.manual_seed(seed)
    model, x = built(name)
    for parameter in model.parameters():
        if parameter.dim() > 1:
            parameter.data *= 4 * (torch.rand_like(parameter) < density)
    small, x = shrink(model, torch.zeros_like(x[:1])), another(x)
    assert_close(small(x), model(x), atol=1e-4, rtol=1e-4)


def test_a_shrunk_model_exports_and_runs_in_onnx_runtime():
    model, example = built("concatenated and flattened")
    cut(model, example, 0.3, inputs=True)
    small, x = shrink(model, example), torch.randn_like(example)
    program = torch.export.export(small, (example,))
    assert_close(program.module()(x), model(x))
    if torch.__version__ < "2.7":
        pytest.skip("this torch cannot export any BatchNorm with today's onnxscript")
    assert_close(in_onnx_runtime(program, x), model(x))


def test_save_pretrained_does_not_reload_as_another_model(tmp_path):
    model, example = built("BERT")
    cut(model, example, 0.6)
    shrink(model, example).save_pretrained(tmp_path)
    with pytest.raises(RuntimeError, match="mismatch"):
        type(model).from_pretrained(tmp_path)


def test_stored_weights_open_and_bad_ones_change_nothing(tmp_path):
    saved, model = safetensors.torch.load_file(FIXTURES / "shrunk_model_v1.safetensors"), mlp()
    hidden = torch.tanh(ROWS[:, saved["0.picked"]] @ saved["0.weight"].T + saved["0.bias"])
    assert_close(load_shrunk(mlp(), saved)(ROWS), hidden @ saved["2.weight"].T + saved["2.bias"])
    for bad in (mlp(width=30).state_dict(), {**saved, "3.bias": ROWS}, {"0.bias": ROWS[0]}):
        with pytest.raises(ValueError, match="not from shrink"):
            load_shrunk(model, bad)
    torch.save(saved, tmp_path / "pickle.pt")
    with pytest.raises(ValueError, match="not a whole safetensors file"):
        load_shrunk(model, tmp_path / "pickle.pt")
    assert_same(model, mlp())


def test_a_bad_example_is_named():
    with pytest.raises(ValueError, match="does not run on the example"):
        shrink(mlp(), IMAGE)
    with pytest.raises(TypeError, match="example must be a batch"):
        Units(mlp(), ROWS.numpy())


def with_constant_units(forward, first, value):
    model = Net(forward, a=first, b=nn.Linear(8, 3)).eval()
    model.a.weight.data[4:], model.a.bias.data[4:] = 0, value
    return model


WAYS = {
    "mean": (lambda x: x.mean(1), True),
    "maximum": (lambda x: x.amax(1).tanh(), True),
    "sum": (lambda x: x.sum(1), False),
    "scaled by the length": (lambda x: x.mean(1) / x.shape[1] ** 0.5, False),
    "masked": (lambda x: (x * (torch.arange(x.shape[1]) < 6)[:, None]).mean(1), False),
    "padded": (lambda x: nn.functional.pad(x, (0, 0, 1, 1)).mean(1), False),
    "pooled with padding": (lambda x: nn.functional.avg_pool1d(x.mT, 3, 1, 1).mean(2), False),
}


@pytest.mark.parametrize("value", [1.0, -1.0])
@pytest.mark.parametrize("name", WAYS)
def test_a_constant_is_folded_only_if_it_is_the_same_at_every_length(name, value):
    way, keeps = WAYS[name]
    model = with_constant_units(lambda m, x: m.b(way(m.a(x).relu_())), nn.Linear(5, 8), value)
    small, longer = shrink(model, torch.randn(4, 6, 5)), torch.randn(4, 9, 5)
    assert_close(small(longer), model(longer))
    assert small.a.out_features == (4 if keeps or value < 0 else 8)


def test_a_zero_that_is_one_only_at_the_examples_length_stays():
    model = with_constant_units(lambda m, x: m.b((m.a(x).sum(1) - 7).relu()), nn.Linear(5, 8), 1)
    longer = torch.randn(4, 9, 5)
    assert_close(shrink(model, torch.randn(4, 6, 5))(longer), model(longer))


def test_a_constant_beside_padding_is_right_at_another_image_size():
    def forward(m, x):
        return m.b(m.blur(m.a(x).relu()).mean((2, 3)))

    model, larger = with_constant_units(forward, nn.Conv2d(3, 8, 1), 1), torch.randn(2, 3, 9, 9)
    model.blur = nn.Conv2d(8, 8, 3, padding=1, groups=8)
    assert_close(shrink(model, IMAGE)(larger), model(larger))


def test_units_that_a_layer_out_of_reach_may_read_stay():
    def forward(m, x):
        return (m.b if len(x) > 1 else m.c)(m.a(m.first(x).relu()).relu())

    layers = {"first": (10, 7), "a": (7, 8), "b": (8, 3), "c": (8, 3)}
    model = Net(forward, **{name: nn.Linear(*sizes) for name, sizes in layers.items()})
    model.b.weight.data[:, 4:] = model.a.weight.data[:, 2:] = 0
    with pytest.warns(RuntimeWarning, match="does not reach c"):
        small = shrink(model, ROWS)
    assert_close(small(ROWS[:1]), model(ROWS[:1]))
    assert small.first.out_features == 2
