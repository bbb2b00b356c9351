import copy
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from sparse_sgld import Posterior, sample
from sparse_sgld._kernels.partial import PartialGradient, values_at
from sparse_sgld.sparse import costs
from sparse_sgld.sparse.gradients import SparseProduct
from tests.helpers import assert_same, backward, batch, mlp, sampler_for, train


@pytest.fixture(autouse=True)
def _small_layers_count(monkeypatch):
    monkeypatch.setattr(costs.Size, "is_faster_in_training", is_thin)


def is_thin(size, *_):
    return 2 * size.nonzeros < size.inputs * size.outputs


def pair(model=None, **options):
    """The same chain twice, the second with sparse kernels."""
    model = (model or mlp(width=100)).double()
    dense = model, sampler_for(model, **{"density": 0.15, "lr": 0.01, **options})
    sparse = copy.deepcopy(dense)
    return dense, sparse, sparse[1].use_sparse_kernels(sparse[0])


def assert_same_chain(dense, sparse):
    torch.testing.assert_close(dense[0].state_dict(), sparse[0].state_dict(), atol=1e-9, rtol=0)
    assert dense[1].density() == sparse[1].density()


@pytest.mark.parametrize(
    "options", [{}, {"screening": "holdout"}, {"density": None, "init": "empty", "u": 0.4}]
)
def test_the_chain_is_the_same(options):
    dense, sparse, _ = pair(**options)
    for model, sampler in (dense, sparse):
        train(model, sampler, 12)
        sampler.load_state_dict(sampler.state_dict())
        train(model, sampler, 8)
    assert_same_chain(dense, sparse)
    backward(sparse[0])
    assert isinstance(sparse[0][0].weight.grad, PartialGradient)


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.inner, self.head = (
            nn.Embedding(50, 30),
            nn.Linear(30, 30),
            nn.Linear(30, 50),
        )
        self.head.weight = self.embedding.weight

    def forward(self, tokens):
        return self.head(self.inner(self.inner(self.embedding(tokens)).relu_()).tanh())


@pytest.mark.parametrize("set_to_none", [True, False])
def test_ties_any_rank_accumulation_evaluation_and_clipping_by_value(set_to_none):
    dense, sparse, _ = pair(Tied())
    for model, sampler in (dense, sparse):
        torch.manual_seed(0)
        for _ in range(14):
            sampler.zero_grad(set_to_none)
            for shape in ((), (4,), (2, 3, 2)):
                model(torch.randint(50, shape)).view(-1).square().mean().backward()
                with torch.inference_mode():
                    model(torch.arange(3))
            nn.utils.clip_grad_value_(model.parameters(), 0.05)
            sampler.state_dict()
            sampler.step()
    assert_same_chain(dense, sparse)
    assert isinstance(sparse[0].head.weight.grad, PartialGradient)


def test_what_needs_the_whole_gradient_is_refused_by_name():
    _, (model, sampler), _ = pair(density_steps=0)
    backward(model)
    with pytest.raises(RuntimeError, match="clipping by norm"):
        nn.utils.clip_grad_norm_(model.parameters(), 1)
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(torch.ones(()))
    with pytest.raises(RuntimeError, match="GradScaler"):
        scaler.step(sampler)
    sampler.step()
    with pytest.raises(RuntimeError, match="zero_grad"):
        sampler.step()


def test_it_stays_dense_where_it_must_and_can_be_undone(monkeypatch):
    def is_dense(model):
        backward(model)
        return type(model[0].weight.grad) is torch.Tensor

    model = mlp(width=100)
    sampler = sampler_for(model, density=0.15)
    with sampler.use_sparse_kernels(model):
        assert is_dense(model)
        train(model, sampler, 10)
        assert not is_dense(model)
        assert is_dense(copy.deepcopy(model))
        with torch.autocast("cpu"):
            assert is_dense(model)
        with monkeypatch.context() as patch:
            patch.setattr(costs.Size, "is_faster_in_training", lambda *_: False)
            assert is_dense(model)
    assert is_dense(model)


def test_input_gradients_and_posterior_predictions_are_right():
    dense, sparse, _ = pair(density_steps=0)
    x, results = batch()[0].double().requires_grad_(), []
    for model, sampler in (dense, sparse):
        posterior = Posterior(model, sampler)
        train(model, sampler, 3, posterior)
        model.zero_grad()
        results.append((torch.autograd.grad(model(x).sum(), x), posterior.predict(x)))
        assert_same(model[0].weight.grad, None)
    torch.testing.assert_close(*results)


def test_a_sample_loaded_into_the_live_model_is_computed_whole():
    _, (model, sampler), _ = pair()
    posterior, x = Posterior(model, sampler), batch()[0].double()
    train(model, sampler, 12, posterior)
    torch.testing.assert_close(posterior.load_sample(0, model)(x), posterior.predict(x)[0])


@given(
    *[st.sampled_from([1, 7, 130, 1100])] * 3,
    st.sampled_from([torch.float32, torch.float64]),
    st.booleans(),
)
def test_the_products_are_the_dense_ones(rows, inputs, outputs, dtype, is_transposed):
    x = torch.randn(min(rows, 150), inputs, dtype=dtype, requires_grad=True)
    bias = torch.randn(outputs, dtype=dtype, requires_grad=True)
    shape = (inputs, outputs) if is_transposed else (outputs, inputs)
    active, screened = torch.rand(2, *shape) < 0.1
    weight = (torch.randn(shape, dtype=dtype) * active).requires_grad_()
    patterns = tuple(mask.view(-1).nonzero().view(-1).int() for mask in (active, screened))
    dense, results = x @ (weight if is_transposed else weight.T) + bias, []
    for y in (dense, SparseProduct.apply(x, weight, bias, patterns, is_transposed)):
        dx, of_weight, of_bias = torch.autograd.grad(y.sin().sum(), (x, weight, bias))
        results.append([y, dx, of_bias, *(values_at(of_weight, index) for index in patterns)])
    torch.testing.assert_close(*results, atol=1e-3, rtol=1e-4)


def penalised(model, x):
    (slope,) = torch.autograd.grad(model(x.requires_grad_()).sum(), x, create_graph=True)
    (model(x).square().mean() + (slope - 1).square().mean()).backward()


def edited(model, x):
    model(x).square().mean().backward()
    for p in model.parameters():
        p.grad.data.add_(p.data, alpha=0.5)
        p.grad.data = p.grad.data * 0.1


@pytest.mark.parametrize("differentiate", [penalised, edited])
def test_second_derivatives_and_edits_of_the_gradient_hold(differentiate):
    dense, sparse, _ = pair(density_steps=0)
    for model, sampler in (dense, sparse):
        for step in range(3):
            sampler.zero_grad()
            differentiate(model, batch(step)[0].double())
            sampler.step()
    assert_same_chain(dense, sparse)


def test_a_resumed_run_is_the_same_bit_for_bit():
    _, (model, sampler), _ = pair()
    train(model, sampler, 12)
    resumed = copy.deepcopy((model, sampler))
    resumed[1].use_sparse_kernels(resumed[0])
    for each in ((model, sampler), resumed):
        train(*each, 5)
    assert_same(model, resumed[0])


def test_sample_uses_the_kernels_and_leaves_none_behind():
    model = mlp(width=100)
    with mock.patch.object(SparseProduct, "apply", wraps=SparseProduct.apply) as product:
        posterior = sample(model, batch(), 0.2, steps=40, chains=1, progress=False)
        assert product.called
        product.reset_mock()
        posterior.predict(batch()[0])
        assert not product.called


def test_a_compiled_model_works():
    dense, sparse, _ = pair(density_steps=0)
    for model, sampler in (dense, sparse):
        train(torch.compile(model, backend="aot_eager"), sampler, 3)
    assert_same_chain(dense, sparse)


@pytest.mark.parametrize("positions", [[3, 12], [-1, 2]])
def test_positions_that_do_not_fit_never_reach_the_products(positions):
    patterns = torch.tensor(positions, dtype=torch.int32), torch.tensor([0], dtype=torch.int32)
    with pytest.raises(ValueError, match="positions within"):
        SparseProduct.apply(torch.ones(2, 4), torch.ones(3, 4), None, patterns, False)
