"""`Posterior.to_module`."""

import copy
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn

from sparse_sgld import Posterior, SparseSGLD, likelihoods
from tests.finetuning.models import TOKENS, finetuned
from tests.helpers import FIXTURES, assert_same, mlp

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
close = torch.testing.assert_close
X = torch.randn(60, 10, generator=torch.Generator().manual_seed(0))
CLASSES, REAL = X[:, :3].argmax(1), X[:, :3] + X[:, 3:6] / 2
CASES = {
    "none": (None, CLASSES),
    "categorical": (likelihoods.Categorical(), CLASSES),
    "bernoulli": (likelihoods.Bernoulli(), (REAL > 0).float()),
    "gaussian": (likelihoods.Gaussian(), REAL),
    "student": (likelihoods.StudentT(5), REAL),
    "heteroscedastic": (likelihoods.Gaussian(heteroscedastic=True), REAL[:, 0]),
    "poisson": (likelihoods.Poisson(), REAL.abs().round()),
    "real, with none": (None, REAL),
}


def posterior_of(case, model=None, steps=3):
    likelihood, y = copy.deepcopy(CASES[case])
    if model is None:
        model = nn.Sequential(mlp(), nn.Linear(3, 2)) if case == "heteroscedastic" else mlp()
    sampler = SparseSGLD(model, 0.1, 60, likelihood=likelihood, density=0.5, density_steps=0)
    posterior = Posterior(model, sampler)
    loss = likelihood or (nn.MSELoss() if y.is_floating_point() else nn.CrossEntropyLoss())
    for _ in range(steps):
        sampler.step(lambda: (sampler.zero_grad(), loss(model(X), y).backward()))
        posterior.collect()
    return posterior.calibrate(X, y)


@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_the_methods_before_and_after_export(case):
    posterior, x = posterior_of(case), torch.randn(7, 10)
    if case in ("none", "categorical", "bernoulli"):
        expected = posterior.uncertainty(x)._asdict() | {"set": posterior.predict_set(x, 0.8)}
    else:
        mean, lower, upper, _ = posterior.predict_interval(x, 0.8)
        expected = {"mean": mean, "std": None, "lower": lower, "upper": upper}
    expected |= {"samples": posterior.predict(x), "novelty": posterior.novelty(x)}
    module = posterior.to_module(0.8)
    program = torch.export.export(module, (X,), dynamic_shapes=(({0: torch.export.Dim("rows")},),))
    for found in (module(x), program.module()(x)):
        assert list(found) == list(expected)
        close(*({k: v for k, v in each.items() if k != "std"} for each in (found, expected)))
    assert not {"set", "lower"} & posterior.to_module()(x).keys()


@pytest.mark.parametrize("case", ["gaussian", "student", "heteroscedastic"])
def test_std_is_that_of_the_calibrated_density(case):
    model = nn.Sequential(mlp(), nn.Linear(3, 2)) if case == "heteroscedastic" else mlp()
    posterior, x = posterior_of(case, model), X[:1]
    found, grid = posterior.to_module()(x), torch.linspace(-60, 60, 4001)
    y = grid.clone()
    if case != "heteroscedastic":  # the first output's density is a sum over the others
        state = posterior.state_dict()
        noise = state["tensors"]["values/likelihood:log_std"].exp()
        noise = noise / state["tensors"]["powers"][0] ** 0.5
        means, normal = found["samples"][:, 0, 0], case == "gaussian"
        kinds = torch.distributions
        each = kinds.Normal(means, noise) if normal else kinds.StudentT(5, means, noise)
        density = each.log_prob(grid[:, None]).exp().mean(1)
    else:
        density = posterior.log_likelihood(x.expand(4001, -1), y).exp()
    variance = (density * (grid - found["mean"].flatten()[0]) ** 2).sum() / density.sum()
    assert float(found["std"].flatten()[0]) == pytest.approx(float(variance.sqrt()), rel=0.01)


def test_it_owns_its_tensors_stays_in_evaluation_mode_and_has_gradients():
    model = nn.Sequential(mlp(), nn.BatchNorm1d(3), nn.Dropout())
    module = posterior_of("none", model).to_module().double()
    x = torch.randn(2, 10, dtype=torch.float64, requires_grad=True)
    before = module(x)
    for tensor in model.state_dict().values():
        tensor.zero_()
    assert_same(copy.deepcopy(module).train()(x), before)
    assert model[0][0].weight.dtype == torch.float32
    assert torch.autograd.gradcheck(lambda x: module(x)["mutual_information"], x)
    assert module.to("meta")(x.to("meta"))["entropy"].is_meta


def test_a_fine_tuned_one_holds_the_base_once_and_can_be_traced_and_shared_by_threads():
    model, _, posterior = finetuned()
    module, expected = posterior.to_module(), posterior.predict(TOKENS)
    sizes = [sum(x.numel() for x in each.state_dict().values()) for each in (module, model)]
    assert sizes[0] < sizes[1] * (1 + 0.55 * len(posterior))
    assert sum(p.numel() for p in module.parameters()) == sum(p.numel() for p in model.parameters())
    with ThreadPoolExecutor(3) as pool:
        close([each["samples"] for each in pool.map(module, [TOKENS] * 9)], [expected] * 9)
    is_old = torch.__version__ < "2.14"
    exported = torch.export.export(module, (TOKENS,), strict=not is_old).module()
    if is_old:
        with pytest.raises(Exception, match=r"strict=False|Observed exception|RuntimeError"):
            torch.export.export(module, (TOKENS,), strict=True)
    for each in (module, exported, torch.compile(module, backend="eager", fullgraph=not is_old)):
        close(each(TOKENS)["samples"], expected)


@pytest.mark.parametrize("case", ["none", "gaussian"])
def test_it_compiles_into_one_graph(case):
    module = posterior_of(case).to_module(0.8)
    close(torch.compile(module, backend="aot_eager", fullgraph=True)(X), module(X))


def test_onnxruntime_serves_it_without_this_package(tmp_path):
    modules = {case: posterior_of(case).to_module(0.8) for case in ("none", "gaussian")}
    for case, module in modules.items():
        options = {
            "dynamic_shapes": (({0: torch.export.Dim("rows")},),),
            "output_names": list(module(X)),
        }
        torch.onnx.export(module, (X,), tmp_path / case, dynamo=True, verbose=False, **options)
    np.save(tmp_path / "x.npy", X[:5].numpy())
    code = """if True:
        import sys, numpy, onnxruntime
        for case in sys.argv[1:]:
            session = onnxruntime.InferenceSession(case)
            found = session.run(None, {session.get_inputs()[0].name: numpy.load("x.npy")})
            numpy.savez(case, **{x.name: y for x, y in zip(session.get_outputs(), found)})
        assert not {"torch", "sparse_sgld"} & sys.modules.keys()
    """
    subprocess.run([sys.executable, "-c", code, *modules], cwd=tmp_path, check=True)
    for case, module in modules.items():
        found = {name: torch.tensor(x) for name, x in np.load(tmp_path / f"{case}.npz").items()}
        close(found, module(X[:5]))


def test_what_cannot_be_copied_is_refused_by_name():
    model = mlp()
    posterior = posterior_of("none", model)
    model[0].lock = threading.Lock()
    with pytest.raises(ValueError, match=r"cannot be made.*lock"):
        posterior.to_module()
    del model[0].lock
    with pytest.raises(RuntimeError, match="a level needs calibrate"):
        Posterior.merge([posterior]).to_module(0.9)


def test_a_pickled_one_of_the_first_version_opens():
    x, stored = pickle.loads((FIXTURES / "posterior_module_v1.pkl").read_bytes())
    for module, expected in stored:
        close(module(x), expected)
