"""What earlier releases wrote, and the paths by which programs import from them."""

import copy
import gzip
import importlib
import pickle

import numpy as np
import pytest
import torch
from sklearn.base import clone

from sparse_sgld import plots
from tests.helpers import FIXTURES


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


@pytest.mark.parametrize(
    "path",
    [
        "optimizer.SparseSGLD",
        "schedule.CyclicalLR",
        "units.shrink",
        "inputs.InputSchedule",
        "regression.linear.SpikeSlabRegressor",
        "regression.network.SparseNetRegressor",
    ],
)
def test_released_paths_import(path):
    module, _, name = f"sparse_sgld.{path}".rpartition(".")
    assert getattr(importlib.import_module(module), name).__name__ == name


def test_a_renamed_plot_keeps_its_name():
    assert plots.doubt is plots.uncertainty
