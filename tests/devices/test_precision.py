"""Mixed and half precision, by every way in."""

from types import MethodType

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from sparse_sgld import Posterior, SparseSGLD, sample
from tests.helpers import batch, mlp, train

pytestmark = pytest.mark.filterwarnings("ignore:steps=.* leaves")
X = torch.randn(256, 10, generator=torch.Generator().manual_seed(0))
CLASSES = X[:, :3].argmax(1)
BRIEF = {"steps": 150, "chains": 1, "seed": 0}


def accuracy(posterior):
    return float((posterior.predict_proba(X).argmax(1) == CLASSES).float().mean())


def test_sample_learns_inside_an_autocast_block(fast_device):
    """Autocast keeps its casts of the weights until the outermost block ends."""
    with torch.autocast(fast_device, torch.bfloat16):
        posterior = sample(mlp().to(fast_device), (X, CLASSES), 0.5, temperature=0, **BRIEF)
    assert accuracy(posterior) > 0.9


@pytest.mark.parametrize("loss", [None, lambda model, xy: F.cross_entropy(model(xy[0]), xy[1])])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_sample_takes_a_model_of_16_bits(dtype, loss, fast_device):
    model = mlp().to(fast_device, dtype)
    assert accuracy(sample(model, (X, CLASSES), 0.5, loss=loss, temperature=0, **BRIEF)) > 0.9


def test_targets_keep_their_bits_or_are_refused(fast_device):
    model, y = mlp().to(fast_device, torch.float16), 3e3 * X[:, :3]
    error = sample(model, (X, y), 0.5, **BRIEF).predict_interval(X).mean - y
    assert error.std() < 0.3 * y.std()
    for targets in (10 * y, 1000 + X[:, :3]):
        with pytest.raises(ValueError, match="float16 cannot express"):
            sample(model, (X, targets), 0.5, **BRIEF)


def test_a_model_that_takes_wider_inputs_gets_them():
    model, seen = mlp().bfloat16(), set()
    model.register_forward_pre_hook(lambda _, x: seen.add(x[0].dtype) or x[0].bfloat16())
    sample(model, (X, CLASSES), 0.5, **BRIEF | {"steps": 10}, temperature=0).predict(X)
    assert seen == {torch.float32}


def test_a_model_that_was_fine_tuned_in_mixed_precision_becomes_a_module(fast_device):
    """`Trainer(bf16=True)` leaves such a `forward` on the model."""
    model, x = mlp().to(fast_device), batch()[0]
    mixed = torch.autocast(fast_device, torch.bfloat16)(type(model).forward)
    model._original_forward = model.forward
    model.forward = MethodType(lambda self, x: mixed(self, x).float(), model)
    sampler = SparseSGLD.finetune(model, 16, 0.3, total_steps=30, cycles=2)
    posterior = Posterior(model, sampler)
    train(model, sampler, 30)
    served = posterior.to_module()(x.to(fast_device))["samples"].cpu()
    each = [posterior.load_sample(i, model)(x.to(fast_device)).cpu() for i in range(len(posterior))]
    assert_close(served, torch.stack(each))
    assert not torch.equal(served[0], served[-1])
