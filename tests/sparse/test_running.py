"""The kernels of `to_sparse`, held to the dense layers."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from torch import nn
from torch.autograd import forward_ad
from torch.testing import assert_close

from sparse_sgld import Posterior, to_sparse
from sparse_sgld.sparse import costs, products
from tests.helpers import assert_same, batch, mlp, sampler_for, train
from tests.sparse.test_inference import pruned, wide

SIZES = st.sampled_from([1, 5, 16, 37, 300])


@pytest.fixture(autouse=True)
def calls(monkeypatch):
    """Make every layer sparse, however small, and count the kernels' calls."""
    monkeypatch.setattr(costs.Size, "dense", lambda *_: math.inf)
    monkeypatch.setattr(products, "MOST_OUTPUTS", 200)
    counter = mock.Mock()
    for name in ("in_tiles", "row_by_row"):
        setattr(counter, name, mock.Mock(wraps=getattr(products, name)))
        monkeypatch.setattr(products, name, getattr(counter, name))
    costs.fastest.cache_clear()
    yield counter.mock_calls
    costs.fastest.cache_clear()


def assert_same_function(layer, x, calls):
    before, expected = len(calls), layer(x)
    output = to_sparse(layer)(x)
    assert len(calls) == before + 1
    assert_close(output, expected, atol=1e-4, rtol=1e-4)
    assert output.is_contiguous() or not expected.is_contiguous() or 1 in x.shape[1:]


@given(SIZES, SIZES, st.lists(st.sampled_from([1, 2, 11]), max_size=2), st.data())
def test_linear_layers(calls, inputs, outputs, shape, data):
    from transformers.pytorch_utils import Conv1D

    layers = nn.Linear(inputs, outputs), nn.Linear(inputs, outputs, False), Conv1D(outputs, inputs)
    layer = pruned(data.draw(st.sampled_from(layers)), data.draw(st.floats(0, 1)))
    step = data.draw(st.integers(1, 2))
    assert_same_function(layer, torch.randn(*shape, step * inputs)[..., ::step], calls)


@given(st.integers(1, 2), st.sampled_from([1, 3, 16, 37]), SIZES, st.booleans(), st.data())
def test_convolutions(calls, dims, inputs, outputs, is_last, data):
    def each(low, high):
        return data.draw(st.tuples(*[st.integers(low, high)] * dims))

    kernel, stride, dilation, padding = each(1, 4), each(1, 3), each(1, 2), each(0, 3)
    if data.draw(st.booleans()):
        stride, padding = 1, "same"
    mode = data.draw(st.sampled_from(["zeros", "reflect", "replicate", "circular"]))
    kind = nn.Conv1d if dims == 1 else nn.Conv2d
    layer = kind(inputs, outputs, kernel, stride, padding, dilation, padding_mode=mode)
    x = torch.randn(data.draw(st.integers(1, 3)), inputs, *each(7, 12))
    assume(dims == 2 or not is_last)
    x = x.contiguous(memory_format=torch.channels_last) if is_last else x
    assert_same_function(pruned(layer, 0.2), x, calls)


@pytest.mark.parametrize("rows", [1, 70, 700])
def test_threads_change_no_bit(rows):
    sparse, x = to_sparse(wide(0.1)), torch.randn(rows, 600)
    usual = sparse(x)
    with ThreadPoolExecutor(3) as pool:
        assert all(map(usual.equal, pool.map(copy.deepcopy(sparse), [x] * 3)))
    torch.set_num_threads(3)
    try:
        assert_same(sparse(x), usual)
    finally:
        torch.set_num_threads(1)


EDITS = {
    "in place": lambda layer: layer.weight.add_(0.1),
    "through data": lambda layer: layer.weight.data[3].fill_(1),
    "through NumPy": lambda layer: layer.weight.numpy().fill(0.5),
    "new data": lambda layer: setattr(layer.weight, "data", layer.weight.data + 1),
    "the bias": lambda layer: layer.bias.data.add_(1),
    "a hook": lambda layer: layer.register_forward_hook(lambda *given: -given[2]),
    "a parametrisation": lambda layer: nn.utils.parametrize.register_parametrization(
        layer, "weight", nn.Sigmoid()
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_holds_for_every_batch_size(edit):
    model, x = wide().requires_grad_(False), torch.randn(70, 600)
    sparse = to_sparse(model)
    for _ in range(2):
        for rows in (x, x[:1]):
            assert_close(sparse[:2](rows).view(-1), model[:2](rows).view(-1), atol=1e-3, rtol=1e-4)
        for each in (model, sparse):
            EDITS[edit](each[0])


def test_a_weight_is_indexed_once():
    sparse, x = to_sparse(wide()), torch.randn(70, 600)
    with mock.patch.object(products, "matrix_of", wraps=products.matrix_of) as index:
        with torch.inference_mode():
            sparse(x)
        sparse(x.clone().requires_grad_()).sum().backward()
        sparse.state_dict()
        sparse(x)
    assert index.call_count == 3


def under_autocast(model, x):
    with torch.autocast("cpu"):
        return model(x)


def tangent(model, x):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(model(forward_ad.make_dual(x, x))).tangent


USES = {
    "autocast": under_autocast,
    "a tangent": tangent,
    "vmap": lambda model, x: torch.vmap(model)(x),
    "a gradient": lambda model, x: torch.autograd.grad(model(x.requires_grad_()).sum(), x),
    "a sparse input": lambda model, x: model(x.to_sparse()),
    "infinity": lambda model, x: model(x.index_fill(1, torch.tensor(5), math.inf)).isnan(),
    "NaN in one row": lambda model, x: model(
        x[:1].index_fill(1, torch.tensor(5), math.nan)
    ).isnan(),
    "a trace": lambda model, x: torch.jit.trace(model, x[:3])(x),
    "fx": lambda model, x: torch.fx.symbolic_trace(model)(x),
}


@pytest.mark.parametrize("use", USES)
def test_what_the_kernels_do_not_cover_runs_dense(use):
    model, x = wide(), torch.randn(70, 600)
    assert_close(USES[use](to_sparse(model), x.clone()), USES[use](model, x.clone()))


def test_a_compiled_copy_runs_the_kernels(calls):
    model = pruned(nn.Sequential(nn.Conv2d(16, 8, 3), nn.Flatten(), nn.Linear(72, 5)), 0.2)
    x = torch.randn(4, 16, 5, 5)
    assert_close(torch.compile(to_sparse(model), backend="aot_eager", fullgraph=True)(x), model(x))
    assert len(calls) == (2 if hasattr(torch.compiler, "is_exporting") else 0)  # from torch 2.7


def test_a_posterior_runs_sparse(calls):
    model, x = mlp(), batch()[0]
    posterior = Posterior(model, sampler := sampler_for(model))
    train(model, sampler, 3, posterior)
    module = posterior.to_module()
    sparse = to_sparse(module)
    sparse.load_state_dict(sparse.state_dict())
    calls.clear()
    assert_close(sparse(x), module(x))
    assert len(calls) == len(posterior) * sum(isinstance(x, nn.Linear) for x in model)
    assert_close(posterior.predict(x), module(x)["samples"])
    assert len(calls) == 2 * len(posterior) * sum(isinstance(x, nn.Linear) for x in model)
