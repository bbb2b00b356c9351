import pytest
import torch
from torch import nn

from sparse_sgld import to_sparse
from tests.helpers import FIXTURES, assert_same, batch, mlp, through_file


def wide(density=0.01):
    model = nn.Sequential(
        nn.Linear(600, 500), nn.ReLU(), nn.Linear(500, 600), nn.Linear(600, 4, False)
    )
    for parameter in model.parameters():
        parameter.data *= 5 * (torch.rand_like(parameter) < density)
    return model


@pytest.mark.parametrize("shape", [(), (0,), (7,), (2, 3)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("density", [0, 0.01])
def test_the_outputs_are_the_same(density, dtype, shape):
    model, x = wide(density).to(dtype), torch.randn(*shape, 600, dtype=dtype)
    sparse = to_sparse(model)
    assert sparse[0].dense is None
    torch.testing.assert_close(
        sparse(x), model(x), **({"atol": 1e-3, "rtol": 0.05} if dtype == torch.bfloat16 else {})
    )
    assert model.training
    assert type(model[0]) is nn.Linear


def test_the_file_is_small_and_loads_into_an_untrained_model():
    model, x = wide(), torch.randn(3, 600)
    saved = through_file(to_sparse(model).state_dict())
    size = sum(tensor.nbytes for tensor in saved.values())
    assert size * 25 < sum(parameter.nbytes for parameter in model.parameters())
    loaded = to_sparse(wide(1))
    loaded.load_state_dict(saved)
    assert loaded[0].dense is None
    assert_same(loaded(x), to_sparse(model)(x))


def test_modules_that_read_their_layers_weights_work():
    layer, x = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True).eval(), torch.randn(2, 5, 8)
    torch.testing.assert_close(to_sparse(layer)(x), layer(x))


def test_format_1_opens_and_unfit_files_do_not():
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
