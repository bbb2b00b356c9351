"""A classifier that memorises its rows goes on warm."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from sparse_sgld import Posterior, SamplingSchedule, SparseSGLD, metrics
from tests.helpers import STRICT, assert_same, through_file

pytestmark = STRICT
STEPS, ROWS = 600, 60
GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(2000, 20, generator=GENERATOR)
Y = (X[:, 0] + torch.randn(2000, generator=GENERATOR) > 0).long()


class Run:
    def __init__(self, seed=0, scheduled=False, num_data=ROWS, **options):
        torch.manual_seed(seed)
        self.model = nn.Sequential(nn.Linear(20, 50), nn.ReLU(), nn.Linear(50, 2))
        options |= {"seed": 0} if scheduled else {"seed": 0, "total_steps": STEPS, "cycles": 3}
        self.sampler = SparseSGLD.auto(self.model.parameters(), num_data, 0.3, **options)
        self.schedule = SamplingSchedule(self.sampler, STEPS, 3)
        self.posterior = Posterior(self.model, self.sampler, schedule=self.schedule)
        self.parts = self.model, self.sampler, self.schedule, self.posterior

    def on(self, steps, rows=ROWS, loss=F.cross_entropy):
        for _ in range(steps):
            some = (torch.arange(20) + 20 * self.sampler.steps) % rows
            self.sampler.zero_grad()
            loss(self.model(X[some]), Y[some]).backward()
            self.sampler.step()
            self.schedule.step()
            self.posterior.collect()
        return self

    def is_warm(self):
        return self.sampler.param_groups[0]["slab_precision"] == "learn"


@pytest.fixture(scope="module")
def unbroken():
    return Run().on(STEPS)


def test_on_few_noisy_rows_it_is_no_longer_overconfident(unbroken):
    cold = Run(temperature=0.001).on(STEPS)
    ours, theirs = (run.posterior.predict_proba(X[ROWS:]) for run in (unbroken, cold))
    assert unbroken.is_warm()
    assert not cold.is_warm()
    assert metrics.nll(ours, Y[ROWS:]) < 0.9 * metrics.nll(theirs, Y[ROWS:])
    summary = " ".join(unbroken.posterior.summary(X[:50]).split())
    assert "too unsure of clean ones: for those give temperature=0.001" in summary
    assert "turned warm" not in cold.posterior.summary(X[:50])


@pytest.mark.parametrize(("pause", "scheduled"), [(5, False), (190, True), (260, True)])
def test_it_resumes_exactly_and_a_schedule_runs_the_same_chain(unbroken, pause, scheduled):
    saved = through_file([part.state_dict() for part in Run(0, scheduled).on(pause).parts])
    resumed = Run(5, scheduled)
    for part, state in zip(resumed.parts, saved, strict=True):
        part.load_state_dict(state)
    assert_same(resumed.on(STEPS - pause).model, unbroken.model)
    assert resumed.posterior.steps == unbroken.posterior.steps


def squared_error(outputs, y):
    return F.mse_loss(outputs, F.one_hot(y, 2).float())


@pytest.mark.parametrize(
    ("options", "loop"),
    [
        ({"num_data": 2000}, {"rows": 2000}),  # too many to memorise
        ({}, {"loss": squared_error}),  # whose scale is unknown
        ({"weight_decay": 0}, {}),
        ({"pretrained": True}, {}),
        ({"num_data": 50_000}, {}),
    ],
)
def test_other_runs_stay_cold(options, loop):
    assert not Run(**options).on(205, **loop).is_warm()
