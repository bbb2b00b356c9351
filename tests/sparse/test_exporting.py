"""Exports that hold only the nonzero weights, and positions that take a byte each."""

import copy
import pickle

import onnxruntime
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from sparse_sgld import Posterior, SparseSGLD, to_sparse
from sparse_sgld._positions import as_gaps, from_gaps
from sparse_sgld.sparse.exporting import Packed, _values_and_gaps

GAPS = st.lists(st.sampled_from([1, 2, 254, 255, 256, 510, 32767, 40000]), max_size=9)


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(2000, 128), nn.Linear(128, 2000, bias=False)
        self.attention, self.head.weight = nn.MultiheadAttention(128, 2), self.table.weight

    def forward(self, tokens):
        x = self.table(tokens)
        return self.head(self.attention(x, x, x)[0])


def thinned(model):
    SparseSGLD(model, 0.1, 9, density=0.1, density_steps=0)
    return model.eval()


def stored_bytes(program):
    tensors = (*program.state_dict.values(), *program.constants.values())
    return sum(x.nbytes for x in set(tensors))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(GAPS, st.integers(0, 300))
def test_any_positions_come_back(gaps, ones):
    positions = torch.tensor([*gaps, *[1] * ones], dtype=torch.int64).cumsum(0) - 1
    assert torch.equal(from_gaps(as_gaps(positions)), positions)
    tensor = torch.zeros(sum(gaps) + ones + 3).index_fill(0, positions, 7)
    values, steps = _values_and_gaps(tensor)
    assert torch.equal(Packed(tensor.shape, values, steps, 0, len(values)).dense(), tensor)


def test_a_model_goes_to_onnx_in_a_fifth_of_its_size():
    model, x = thinned(Tied()), torch.arange(6).view(3, 2)
    sparse, size = to_sparse(model), sum(p.nbytes for p in model.parameters())
    program = torch.export.export(nn.Sequential(sparse), (x,))
    assert stored_bytes(program) < size / 7
    assert_close(program.module()(x), model(x))
    file = torch.onnx.export(program, dynamo=True, verbose=False).model_proto.SerializeToString()
    session = onnxruntime.InferenceSession(file)
    assert len(file) < size / 5
    found = session.run(None, {session.get_inputs()[0].name: x.numpy()})[0]
    assert_close(torch.tensor(found), model(x), atol=1e-4, rtol=1e-4)


def test_each_export_has_the_present_weights_and_leaves_the_model_as_it_was():
    sparse, x = to_sparse(thinned(nn.Sequential(nn.Linear(300, 300)))), torch.randn(2, 300)
    with pytest.raises(RuntimeError):
        torch.export.export(sparse, (x[:, :5],))
    for model in (sparse, copy.deepcopy(sparse), pickle.loads(pickle.dumps(sparse))):
        model[0].weight.mul_(2)
        for strict in (False, True):
            assert_close(torch.export.export(model, (x,), strict=strict).module()(x), model(x))
        assert [name for name, _ in model.named_parameters()] == ["0.weight", "0.bias"]


def test_four_samples_take_less_room_than_the_dense_model(tmp_path):
    model, x = (
        nn.Sequential(nn.Linear(300, 400), nn.ReLU(), nn.Linear(400, 3)),
        torch.randn(64, 300),
    )
    sampler = SparseSGLD(model, 0.1, 64, density=0.1, density_steps=0)
    posterior, size = Posterior(model, sampler), sum(p.nbytes for p in model.parameters())
    for _ in range(4):
        model(x).square().mean().backward()
        sampler.step(), posterior.collect()
    program = torch.export.export(to_sparse(module := posterior.to_module()), (x,))
    assert_close(program.module()(x), module(x), atol=1e-4, rtol=1e-4)
    posterior.save(path := tmp_path / "posterior")
    assert max(stored_bytes(program), path.stat().st_size) < 0.6 * size
