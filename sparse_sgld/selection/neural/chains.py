"""The network, and the runs that sample it."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from sparse_sgld import InputSchedule, Posterior, SparseSGLD, Units, likelihoods
from sparse_sgld._progress import Counter, shared_progress

LR, BATCH = 0.01, 128
COUNT_EVERY = 50  # steps, for the progress bar
PER_CYCLE, THINNING = 8, 40  # samples at the end of a cycle, which is so many gaps long
# Beyond so many rows times outputs, a network can pay for its inputs, and a linear model is slow.
MOST_TARGETS = 6000
# It is also slow if it can grow large: with more rows and columns than this, or forced columns.
MOST_SIZE = 1000


@dataclass
class Run:
    """What all chains share. `widths` go from the input to the output, which is 1 in regression."""

    x: ndarray
    y: ndarray
    groups: ndarray
    forced: ndarray
    widths: list[int]
    u: float
    cycles: int
    cycle_steps: int
    device: torch.device

    @property
    def discarded(self) -> int:
        """The cycles of the burn-in."""
        return self.cycles // 3

    @property
    def is_averaged(self) -> bool:
        """Whether the rows are few, and the network is wide enough to hold a linear model."""
        outputs = self.widths[-1]
        is_small = len(self.x) * max(outputs - 1, 1) <= MOST_TARGETS
        is_small &= max(min(self.x.shape), 2 * len(self.forced)) <= MOST_SIZE
        return is_small and min(self.widths[1:-1]) >= 2 * outputs


def network(widths: list[int], seed: int = 0) -> nn.Sequential:
    """Return a new one on the CPU, and leave torch's random stream as it is."""
    generator, layers = torch.Generator().manual_seed(seed), list[nn.Module]()
    for inputs, outputs in itertools.pairwise(widths):
        layer = nn.utils.skip_init(nn.Linear, inputs, outputs, device="cpu", dtype=torch.float32)
        # Few of the first layer's inputs are ever on.
        bound = (inputs if layers else min(inputs, 16)) ** -0.5
        for parameter in layer.parameters():
            nn.init.uniform_(parameter, -bound, bound, generator)
        layers += [layer, nn.SiLU()]
    return nn.Sequential(*layers[:-1])


def likelihood_for(widths: list[int]) -> likelihoods.Likelihood:
    with torch.device("cpu"):
        return (likelihoods.Gaussian() if widths[-1] == 1 else likelihoods.Categorical()).float()


@torch.no_grad()
def log_densities(
    model: nn.Module, likelihood: likelihoods.Likelihood, x: Tensor, y: Tensor
) -> ndarray:
    with torch.autocast("cpu", enabled=False):
        return likelihood.log_density(model(x), y).cpu().double().numpy()


def opened(widths: list[int], state: dict[str, Any]) -> Posterior:
    """Return the posterior of a `state_dict`. It predicts on the CPU, in float64."""
    posterior = Posterior(network(widths).double(), None)
    posterior.load_state_dict(state)
    return posterior


def columns_read(posterior: Posterior, widths: list[int]) -> ndarray:
    """Return [samples, columns]: whether each sample reads each."""
    model: Any = network(widths)
    samples = (posterior.load_sample(index, model) for index in range(len(posterior)))
    return np.array([(model[0].weight != 0).any(0).numpy() for _ in samples])


def run_chains(
    run: Run, seeds: ndarray, n_jobs: int | None, progress: bool | None
) -> tuple[Posterior, ndarray]:
    """Return the samples, and if the run `is_averaged`, each one's log density of each row.

    A step is mostly Python, so the chains need processes. On a GPU they take turns.
    """
    workers = min(joblib.effective_n_jobs(n_jobs), len(seeds)) if run.device.type == "cpu" else 1
    with shared_progress(run.cycles * run.cycle_steps * len(seeds), progress) as counter:
        jobs = (joblib.delayed(_chain)(run, int(seed), counter) for seed in seeds)
        states, densities = zip(
            *joblib.Parallel(workers, "loky", max_nbytes=None)(jobs), strict=True
        )
    return Posterior.merge(opened(run.widths, state) for state in states), np.concatenate(densities)


@contextmanager
def _training() -> Iterator[None]:
    """Take gradients on one thread, whatever the caller has set. More threads only cost here."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
            yield
    finally:
        torch.set_num_threads(threads)


@_training()
def _chain(run: Run, seed: int, counter: Counter) -> tuple[dict[str, Any], ndarray]:
    x, y = (torch.from_numpy(values).to(run.device) for values in (run.x, run.y))
    model, rng = network(run.widths, seed).to(run.device), np.random.default_rng(seed)
    likelihood = likelihood_for(run.widths)
    parameters = [*model.parameters(), *likelihood.to(x).parameters()]
    units = Units(model, x[:2], "weights", inputs=True)
    sampler = SparseSGLD.auto(parameters, len(x), 1, units=units, lr=LR, temperature=1, seed=seed)
    switches: dict[str, Any] = {"u": run.u, "groups": run.groups, "force_in": run.forced}
    schedule = InputSchedule(model, sampler, likelihood, x, y, run.cycle_steps, **switches)
    posterior = Posterior(
        model,
        sampler,
        burn_in=run.discarded * run.cycle_steps,
        thin=run.cycle_steps // THINNING,
        cycle_steps=run.cycle_steps,
        per_cycle=PER_CYCLE,
        likelihood=likelihood,
    )
    posterior._collector.stop_recording()  # the estimators' intervals are the samples' own
    steps, densities = run.cycles * run.cycle_steps, []
    for step in range(steps):
        rows = torch.from_numpy(rng.choice(len(x), min(BATCH, len(x)), replace=False))
        sampler.zero_grad()
        likelihood(model(x[rows]), y[rows]).backward()
        sampler.step()
        schedule.step()
        if posterior.collect() and run.is_averaged:
            densities.append(log_densities(model, likelihood, x, y))
        if step % COUNT_EVERY == 0:
            counter.add(min(COUNT_EVERY, steps - step))
    return posterior.state_dict(), np.array(densities)
