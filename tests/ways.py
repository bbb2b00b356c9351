"""A short run by every way of driving the sampler. Only public names are used.

The fixture `runs_44e52c9.pkl.gz` was written with these, so their models and data must stay.
"""

import torch
import torch.nn.functional as F
from torch import nn

from sparse_sgld import (
    CyclicalLR,
    InputSchedule,
    Posterior,
    SamplingSchedule,
    SparseSGLD,
    Units,
    likelihoods,
)
from tests.helpers import batch, mlp

STEPS = 40
WAYS = (
    "unplanned", "scheduled", "planned", "obeying", "beside a scheduler", "auto", "regression",
    "finetune", "units", "holdout", "inputs",
)  # fmt: skip
X = batch()[0]


def started(way, seed=0):
    """Return the parts of a new run, by the names under which a checkpoint holds them."""
    model, parts, collecting = mlp(seed, width=8), {}, {}
    plain = {"lr": 0.05, "num_data": 1000, "momentum": 0.9, "density": 0.3, "seed": 1}
    auto, plan = {"num_data": 1000, "density": 0.3, "seed": 1}, {"total_steps": STEPS, "cycles": 2}
    if way in ("regression", "inputs"):
        parts["likelihood"] = auto["likelihood"] = likelihoods.Gaussian()
    if way in ("unplanned", "holdout"):
        screening = "holdout" if way == "holdout" else "current"
        sampler = SparseSGLD(model, **plain, density_steps=30, screening=screening)
        collecting = {"burn_in": 30, "thin": 5}
    elif way == "scheduled":
        sampler = SparseSGLD.auto(model, **auto)
        parts["schedule"] = collecting["schedule"] = SamplingSchedule(sampler, **plan)
    elif way == "obeying":
        sampler = SparseSGLD(model, **plain, total_steps=STEPS)
        parts["schedule"] = CyclicalLR(sampler, STEPS)
    elif way in ("planned", "beside a scheduler"):
        sampler = SparseSGLD(model, **plain, **plan)
        if way != "planned":
            parts["schedule"] = torch.optim.lr_scheduler.StepLR(sampler, 15)
    elif way == "finetune":
        sampler = SparseSGLD.finetune(model, **auto | {"density": 0.5}, **plan)
    elif way == "units":
        sampler = SparseSGLD.auto(model, **auto | {"density": 0.5}, **plan, units=Units(model, X))
    elif way == "inputs":
        model[1], units = nn.SiLU(), Units(model, X, inputs=True)
        sampler = SparseSGLD.auto(model, **auto | {"density": 1, "num_data": 16}, units=units)
        parts["schedule"] = InputSchedule(model, sampler, parts["likelihood"], X, X[:, :3], 20)
        collecting = {"cycle_steps": 20}
    else:
        sampler = SparseSGLD.auto(model, **auto, **plan)
    posterior = Posterior(model, sampler, **collecting)
    return {"model": model, "sampler": sampler, **parts, "posterior": posterior}


def advanced(run, until=STEPS):
    model, sampler, likelihood = run["model"], run["sampler"], run.get("likelihood")

    def closure():
        x, y = batch(sampler.steps)
        sampler.zero_grad()
        (likelihood(model(x), x[:, :3]) if likelihood else F.cross_entropy(model(x), y)).backward()

    while sampler.steps < until:
        sampler.step(closure)
        if "schedule" in run:
            run["schedule"].step()
        run["posterior"].collect()
    return run
