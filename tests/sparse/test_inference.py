import copy
import gzip
import io
import pickle

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from sparse_sgld import SparseSGLD, to_sparse
from sparse_sgld.sparse.running import SparseForward
from tests.helpers import FIXTURES, assert_same, batch, in_onnx_runtime, mlp, through_file
from tests.pruning import zoo


def pruned(model, density=0.01):
    for parameter in model.parameters():
        parameter.data *= 5 * (torch.rand_like(parameter) < density)
    return model


def wide(density=0.01):
    layers = nn.Linear(600, 500), nn.ReLU(), nn.Linear(500, 600), nn.Linear(600, 4, False)
    return pruned(nn.Sequential(*layers), density)


def runs_sparse(layer):
    return isinstance(vars(layer).get("forward"), SparseForward)


def file_size(model):
    torch.save(model.state_dict(), file := io.BytesIO())
    return file.tell()


@pytest.mark.parametrize("shape", [(), (0,), (70,), (20, 3)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("density", [0, 0.01])
def test_the_outputs_are_the_same(density, dtype, shape):
    model, x = wide(density), torch.randn(*shape, 600, dtype=dtype)
    sparse = to_sparse(model).to(dtype)
    assert_close(sparse(x), model.to(dtype)(x))
    assert model.training
    assert not runs_sparse(model[0])


def test_the_file_is_small_and_loads_into_an_untrained_model():
    model, x = wide(), torch.randn(30, 600)
    saved = through_file(to_sparse(model).state_dict())
    size = sum(tensor.nbytes for tensor in saved.values())
    assert size * 25 < sum(parameter.nbytes for parameter in model.parameters())
    loaded = to_sparse(wide(1))
    loaded.load_state_dict(saved)
    assert runs_sparse(loaded[0])
    assert_same(loaded(x), to_sparse(model)(x))
    for again in to_sparse(loaded), pickle.loads(pickle.dumps(loaded)), copy.deepcopy(loaded):
        assert_same(again, loaded)
        again.load_state_dict(to_sparse(dense := wide(1)).state_dict())
        assert not runs_sparse(again[0])
        assert_same(again, dense)


def gpt2():
    import transformers

    sizes = {"n_embd": 128, "n_layer": 1, "n_head": 2, "vocab_size": 1000, "n_positions": 8}
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes)).eval()


@pytest.mark.parametrize(
    ("build", "example"),
    [
        (gpt2, zoo.TOKENS),
        (lambda: nn.Embedding(5000, 64), zoo.TOKENS["input_ids"]),
        (lambda: nn.Conv2d(3, 4000, 3).to(memory_format=torch.channels_last), zoo.IMAGE),
        (lambda: nn.LSTM(10, 200), zoo.ROWS),
    ],
)
def test_every_kind_of_tensor_is_stored_sparse_and_tied_ones_once(build, example, tmp_path):
    model, loaded = pruned(build()), to_sparse(build())
    assert file_size(to_sparse(model)) < file_size(model) / 10
    safetensors.torch.save_file(to_sparse(model).state_dict(), tmp_path / "file")
    loaded.load_state_dict(safetensors.torch.load_file(tmp_path / "file"))
    assert_same(zoo.output(loaded, example), zoo.output(model, example))
    assert zoo.weights(loaded) == zoo.weights(model)


@given(st.lists(st.integers(0, 40), min_size=1, max_size=3) | st.just([40_000]), st.floats(0, 1))
def test_no_file_grows_and_each_holds_its_tensor(shape, density):
    model = pruned(nn.ParameterList([torch.randn(shape)]), density)
    loaded = to_sparse(nn.ParameterList([torch.randn(shape)]))
    loaded.load_state_dict(through_file(to_sparse(model).state_dict()))
    assert_same(loaded[0], model[0])
    assert file_size(loaded) <= file_size(model)


def test_it_says_what_it_did(capsys):
    model = wide()
    model[2].weight.data.normal_()
    to_sparse(model, verbose=True)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert [(row[0], *row[-2:]) for row in rows] == [
        ("0.weight", "sparse", "sparse"),
        ("2.weight", "dense", "dense"),
        ("3.weight", "sparse", "dense"),
    ]


def test_wrappers_leave_no_prefix():
    assert_same(to_sparse(nn.DataParallel(model := wide())), to_sparse(model))


def test_a_model_that_trains_sparse_runs_sparse():
    with SparseSGLD((model := wide()).parameters(), 0.1, 10).use_sparse_kernels(model):
        sparse = to_sparse(model)
    assert runs_sparse(sparse[0])


def test_it_exports_or_refuses_by_name(tmp_path):
    model, x = wide(), torch.randn(5, 600)
    sparse = to_sparse(model)
    program = torch.export.export(sparse, (x[:3],), dynamic_shapes=[{0: torch.export.Dim("rows")}])
    torch.export.save(program, tmp_path / "model.pt2")
    assert_close(torch.export.load(tmp_path / "model.pt2").module()(x), model(x))
    assert_close(in_onnx_runtime(program, x), model(x))
    with pytest.raises(TypeError, match="to_sparse"):
        torch.jit.script(sparse)
    with pytest.raises(TypeError, match="to_sparse"):
        to_sparse(gpt2()).save_pretrained(tmp_path)


def test_modules_that_read_their_layers_weights_find_them_ready():
    layer = pruned(nn.TransformerEncoderLayer(512, 2, 512, batch_first=True)).eval()
    x, sparse = torch.randn(2, 5, 512), to_sparse(layer)
    assert_close(sparse(x), layer(x))


def test_format_2_opens():
    loaded = to_sparse(nn.Conv1d(30, 40, 3, bias=False))
    loaded.load_state_dict(safetensors.torch.load_file(FIXTURES / "sparse_model_v2.safetensors"))
    positions = torch.arange(3600.0).view(40, 30, 3)
    assert_same(loaded.weight, positions * (positions % 97 == 0))


def test_format_1_opens_and_bad_files_do_not():
    saved = torch.load(FIXTURES / "sparse_model_v1.pt", weights_only=True)
    model, loaded = mlp(), to_sparse(mlp())
    model.load_state_dict(torch.load(FIXTURES / "sampler_v1.pt", weights_only=True)["model"])
    loaded.load_state_dict(saved)
    torch.testing.assert_close(loaded(batch()[0]), model(batch()[0]))
    for name, message in (
        ("columns", "out of range"),
        ("format_version", "newer"),
        ("shape", "shape"),
    ):
        with pytest.raises(ValueError, match=message):
            loaded.load_state_dict({**saved, f"0.{name}": saved[f"0.{name}"] + 10})


def test_shared_layers_and_spectral_norms_load_their_own_file():
    layer = nn.Linear(300, 300)
    model = nn.Sequential(layer, norm := nn.BatchNorm1d(300), layer, norm, nn.Linear(300, 300))
    nn.utils.spectral_norm(model[4])
    sparse, x = to_sparse(pruned(model)), torch.randn(70, 300)
    sparse.load_state_dict(safetensors.torch.load(safetensors.torch.save(sparse.state_dict())))
    assert_close(sparse(x), model.eval()(x))


def test_modules_that_the_last_release_pickled_run_on_the_new_kernels():
    stored = pickle.loads(
        gzip.decompress((FIXTURES / "sparse_modules_a14be5c.pkl.gz").read_bytes())
    )
    for module, outputs in stored["modules"].values():
        module.load_state_dict(copy.deepcopy(module.state_dict()))
        for again in (module, copy.deepcopy(module), to_sparse(module)):
            assert_close(again(stored["x"].expand(99, -1)), outputs.expand(99, -1))
    assert runs_sparse(stored["modules"]["to_sparse"][0][0])


def test_a_copy_with_its_channels_last_can_be_saved():
    model = nn.Conv2d(3, 8, 3).to(memory_format=torch.channels_last)
    saved = safetensors.torch.save(to_sparse(model).state_dict())
    assert torch.equal(safetensors.torch.load(saved)["weight"], model.weight)
