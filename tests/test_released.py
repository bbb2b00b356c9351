"""What earlier releases wrote."""

import copy
import functools
import gzip
import pickle
import shutil

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from sklearn.base import clone
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from sparse_sgld import SparseSGLD
from tests import ways
from tests.helpers import FIXTURES, batch, mlp


@pytest.fixture(params=["6081026", "f396fb4"])
def stored(request):
    return pickle.loads(
        gzip.decompress((FIXTURES / f"pickles_{request.param}.pkl.gz").read_bytes())
    )


def test_estimators_predict_and_fit_as_they_did(stored):
    for name, (estimator, predicted) in stored["estimators"].items():
        np.testing.assert_allclose(estimator.predict(stored["X"]), predicted, rtol=1e-9)
        assert len(estimator.summary()) == 4
        if name == "linear":  # the default prior is still told from one that was given
            assert (estimator.u, estimator.slab_precision) == (None, None)
            assert clone(estimator).fit(stored["X"], stored["y"]).support_[0]


def test_modules_compute_what_they_did_and_load_their_own_state(stored):
    x = torch.tensor(stored["X"]).float()
    for module, outputs in stored["modules"].values():
        torch.testing.assert_close(module(x), outputs)
        module.load_state_dict(copy.deepcopy(module.state_dict()))
        torch.testing.assert_close(module(x), outputs)


def test_runs_go_on(stored):
    x, y = (torch.tensor(stored[name]).float() for name in "Xy")
    for name, run in stored["runs"].items():
        model, sampler, posterior = run["model"], run["sampler"], run["posterior"]
        torch.testing.assert_close(posterior.predict(x), run["outputs"])
        assert sampler.density() == run["density"]
        likelihood = run["likelihood"] or (lambda output, y: (output[:, 0] - y).square().mean())
        before = len(posterior)
        for _ in range(12):
            sampler.zero_grad()
            likelihood(model(x), y).backward()
            sampler.step()
            run["schedule"].step()
            posterior.collect()
        assert sampler.steps == 24
        assert len(posterior) == (before if name == "units" else 2 * before)  # its schedule is over


def go_on(name, run):
    """Take the steps that are left of a run of 40, as the release that stored it did."""
    model, sampler, likelihood = run["model"], run["sampler"], run.get("likelihood")
    for step in range(sampler.steps, 40):
        x, y = batch(step)
        output = model((3 * x[:, :2].abs()).long().clamp(max=8) if name == "padding" else x)
        sampler.zero_grad()
        (likelihood(output, x[:, :3]) if likelihood else F.cross_entropy(output, y)).backward()
        sampler.step()
        if "schedule" in run:
            run["schedule"].step()
        if "posterior" in run:
            run["posterior"].collect()
    return model.state_dict()


@pytest.fixture
def runs():
    return pickle.loads(gzip.decompress((FIXTURES / "runs_a14be5c.pkl.gz").read_bytes()))


@pytest.mark.parametrize(
    "way", ["swap", "cosine", "auto", "view", "regression", "finetune", "padding"]
)
def test_a_pickled_run_ends_as_it_would_have(way, runs):
    run = runs[way]
    torch.testing.assert_close(go_on(way, run), run["at the end"], atol=1e-3, rtol=0)
    assert run["posterior"].steps == run["steps"]


@pytest.mark.filterwarnings("ignore:.*(single process|is disabled)")
@pytest.mark.parametrize("way", ["swap", "auto"])
@pytest.mark.parametrize("form", ["by name", "direct"])
def test_a_distributed_checkpoint_loads_in_place(way, form, runs, tmp_path):
    shutil.unpack_archive(FIXTURES / "distributed_v5.zip", tmp_path)
    model, plan = mlp(seed=5, width=8), {"density": 0.3, "total_steps": 40, "cycles": 2}
    build = (
        SparseSGLD.auto if way == "auto" else functools.partial(SparseSGLD, lr=0.05, momentum=0.9)
    )
    sampler = build(model.parameters(), num_data=1000, **plan)
    weights, by_name = get_state_dict(model, sampler)
    state = {"by name": {"model": weights, "sampler": by_name}}
    state["direct"] = {"sampler": sampler.state_dict()}
    dcp.load(state, checkpoint_id=tmp_path / way)
    set_state_dict(model, sampler, model_state_dict=weights, optim_state_dict=by_name)
    if form == "direct":
        sampler.load_state_dict(state["direct"]["sampler"])
    ended = go_on(way, {"model": model, "sampler": sampler})
    torch.testing.assert_close(ended, runs[way]["at the end"], atol=1e-3, rtol=0)


@functools.cache
def of_44e52c9(name):
    return gzip.decompress((FIXTURES / f"{name}_44e52c9.pkl.gz").read_bytes())


@pytest.mark.parametrize("form", ["pickled", "checkpoint"])
@pytest.mark.parametrize("way", ways.WAYS)
def test_a_run_goes_on_from_the_middle_of_a_cycle(way, form):
    stored = pickle.loads(of_44e52c9("runs"))[way]
    run = pickle.loads(stored["pickled"]) if form == "pickled" else ways.started(way, seed=5)
    for name, state in stored["checkpoint"].items() if form == "checkpoint" else ():
        run[name].load_state_dict(state)
    ways.advanced(run)
    torch.testing.assert_close(run["model"].state_dict(), stored["at the end"], atol=1e-3, rtol=0)
    assert run["posterior"].steps == stored["steps"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_posteriors_and_modules_answer_as_they_did():
    stored, close = pickle.loads(of_44e52c9("pickles")), torch.testing.assert_close
    x = stored["x"]
    for name, (posterior, answers) in stored["posteriors"].items():
        for method, expected in answers.items():
            level = [0.5] * (method in ("predict_set", "predict_interval"))
            close(getattr(posterior, method)(x, *level), expected)
        module, expected = stored["modules"][name]
        close(module(x), expected)
        (new := posterior.to_module(0.5)).load_state_dict(module.state_dict())
        close(new(x), expected)
    for module, expected in stored["shrunk"]:
        close(module(x), expected)
    sparse, image, expected = stored["sparse"]
    close(sparse(image), expected)
    assert stored["units"][0].summary() == stored["units"][1]
    for estimator, expected in stored["estimators"].values():
        np.testing.assert_allclose(estimator.predict(stored["table"]), expected, rtol=1e-5)
