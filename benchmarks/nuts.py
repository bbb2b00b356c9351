"""The warm chain's predictions beside those of NUTS, under one prior, on a small dense network.

The prior is the learned one: each tensor is N(0, 1/λ), and λ is Gamma(0.1, 0.1). A distance is to
all chains of NUTS; for NUTS itself it is between two halves of them, and shows the least there is.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_diabetes, load_digits
from torch import Tensor, nn

from sparse_sgld import CyclicalLR, Posterior, SparseSGLD, likelihoods
from sparse_sgld._rules.prior import conditional

from .results import Row, resumable, store

WIDTH, ROWS, STEPS, MEMBERS = 16, 250, 12_000, 8
CHAINS, WARM_UP, DRAWS, DEPTH = 4, 500, 500, 8
DECAYS = 0.3, 1, 3, 10, 30, 100
NOISE = "log_std"
# Two more rows, which show how much of a distance is due to the number of samples.
FEW_DRAWS, MERGED = "200 draws of NUTS", "warm chains, merged"


def task_of(name: str) -> list[Tensor]:
    """Return rows to train on and others: diabetes, or digits at 4 × 4 pixels."""
    x, y = (load_diabetes if name == "regression" else load_digits)(return_X_y=True)
    if name == "regression":
        y = ((y - y.mean()) / y.std()).astype(np.float32)
    else:
        x = x.reshape(-1, 4, 2, 4, 2).mean((2, 4)).reshape(-1, 16)
    order = np.random.default_rng(0).permutation(len(y))[: 3 * ROWS]
    x, y = torch.tensor((x - x.mean(0)) / x.std(0))[order].float(), torch.tensor(y)[order]
    return [x[:ROWS], y[:ROWS], x[ROWS:], y[ROWS:]]


def parts_for(x: Tensor, y: Tensor) -> tuple[nn.Sequential, likelihoods.Likelihood]:
    is_real = y.is_floating_point()
    last = nn.Linear(WIDTH, 1 if is_real else 10)
    model = nn.Sequential(nn.Linear(x.shape[1], WIDTH), nn.SiLU(), last)
    return model, likelihoods.Gaussian() if is_real else likelihoods.Categorical()


def with_noise(outputs: Tensor, log_std: Tensor) -> Tensor:
    """Join a regression's means [samples, rows, 1] and each sample's noise."""
    return torch.cat([outputs, log_std.view(-1, 1, 1).exp().expand_as(outputs)], 2)


def warm_chain(x: Tensor, y: Tensor, held: Tensor, seed: int) -> Tensor:
    model, likelihood = parts_for(x, y)
    params, noises = [*model.parameters(), *likelihood.parameters()], []
    sampler = SparseSGLD.auto(params, len(x), 1, temperature=1, total_steps=STEPS, seed=seed)
    posterior = Posterior(model, sampler, likelihood=likelihood)
    for _ in range(STEPS):
        sampler.zero_grad()
        likelihood(model(x), y).backward()
        sampler.step()
        if len(posterior) > len(noises):
            noises.append(getattr(likelihood, NOISE, torch.zeros(())).detach().clone())
    outputs = posterior.predict(held)
    return with_noise(outputs, torch.stack(noises)) if y.is_floating_point() else outputs


def fitted_by_adam(x: Tensor, y: Tensor, decay: float) -> tuple[nn.Module, likelihoods.Likelihood]:
    model, likelihood = parts_for(x, y)
    groups = [
        {"params": model.parameters(), "weight_decay": decay / len(x)},
        {"params": likelihood.parameters()},
    ]
    optimizer = torch.optim.Adam(groups, 0.02, fused=True)
    scheduler = CyclicalLR(optimizer, STEPS // MEMBERS)
    for _ in range(STEPS // MEMBERS):
        optimizer.zero_grad()
        likelihood(model(x), y).backward()
        optimizer.step()
        scheduler.step()
    return model.requires_grad_(False), likelihood.requires_grad_(False)


def ensemble(x: Tensor, y: Tensor, held: Tensor, seed: int) -> Tensor:
    """The learned prior has no useful mode, so a fixed one is tuned on a fifth of the rows."""

    def loss(decay: float) -> float:
        model, likelihood = fitted_by_adam(x[ROWS // 5 :], y[ROWS // 5 :], decay)
        return float(likelihood(model(x[: ROWS // 5]), y[: ROWS // 5]))

    decay = min(DECAYS, key=loss)
    members = [fitted_by_adam(x, y, decay) for _ in range(MEMBERS)]
    outputs = torch.stack([model(held) for model, _ in members])
    if not y.is_floating_point():
        return outputs
    return with_noise(outputs, torch.stack([getattr(own, NOISE) for _, own in members]))


def nuts(x: Tensor, y: Tensor, held: Tensor, seed: int) -> Tensor:
    """NumPyro's, with each λ integrated out."""
    import jax
    import numpyro
    from numpyro import distributions as dist

    shapes = {name: tuple(p.shape) for name, p in parts_for(x, y)[0].named_parameters()}
    shapes |= {NOISE: ()} if y.is_floating_point() else {}

    def outputs(w: dict[str, Any], rows: Any) -> Any:
        return jax.nn.silu(rows @ w["0.weight"].T + w["0.bias"]) @ w["2.weight"].T + w["2.bias"]

    def model() -> None:
        w = {}
        for name, shape in shapes.items():
            w[name] = numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))
            power, rate = conditional(w[name].size, (w[name] ** 2).sum())
            numpyro.factor(f"prior of {name}", -power * jax.numpy.log(rate))
        out = outputs(w, x.numpy())
        if NOISE in w:
            numpyro.sample("y", dist.Normal(out[:, 0], jax.numpy.exp(w[NOISE])), obs=y.numpy())
        else:
            numpyro.sample("y", dist.Categorical(logits=out), obs=y.numpy())

    start = numpyro.infer.init_to_uniform(radius=0.3)
    kernel = numpyro.infer.NUTS(model, max_tree_depth=DEPTH, init_strategy=start)
    options = {"num_warmup": WARM_UP, "num_samples": DRAWS, "num_chains": CHAINS}
    run = numpyro.infer.MCMC(kernel, chain_method="vectorized", progress_bar=False, **options)
    run.run(jax.random.key(seed))
    draws = run.get_samples()
    found = torch.tensor(np.array(jax.vmap(outputs, (0, None))(draws, held.numpy())))
    return with_noise(found, torch.tensor(np.array(draws[NOISE]))) if NOISE in draws else found


METHODS: dict[str, Callable[..., Tensor]] = {
    "NUTS": nuts,
    "warm chain": warm_chain,
    "deep ensemble": ensemble,
}


@resumable
def sampled(task: str, method: str, seed: int) -> tuple[Tensor, float]:
    """Return each sample's logits, or its means and noises, and the seconds of processor time."""
    x, y, held, _ = task_of(task)
    torch.manual_seed(seed)
    began = time.process_time()
    return METHODS[method](x, y, held, seed), time.process_time() - began


def described(task: str, samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the predictive probabilities of classes or of narrow bins, and two kinds of widths.

    They are those of 90% intervals: of a new observation, and of the mean or of the probabilities.
    """
    ends = torch.tensor([0.05, 0.95])
    if task != "regression":
        each = samples.softmax(2)
        return each.mean(0), torch.tensor(torch.nan), each.quantile(ends, 0).diff(dim=0).mean()
    grid = torch.linspace(-5, 5, 401)
    below = sum(torch.special.ndtr((grid - x[:, :1]) / x[:, 1:]) for x in samples) / len(samples)
    inside = ((below > ends[0]) & (below < ends[1])).float().sum(1) * (grid[1] - grid[0])
    return below.diff(), inside.mean(), samples[..., 0].quantile(ends, 0).diff(dim=0).mean()


def compared(task: str, samples: Tensor, truth: Tensor) -> list[float]:
    (ours, *widths), theirs = described(task, samples), described(task, truth)[0]
    agreement = (ours.argmax(1) == theirs.argmax(1)).float().mean() * 100
    if task == "regression":  # how far the means are apart
        agreement = (samples[..., 0].mean(0) - truth[..., 0].mean(0)).square().mean().sqrt()
    return [float(x) for x in (agreement, (ours - theirs).abs().sum(1).mean() / 2, *widths)]


def runs_of(task: str, name: str, seeds: int) -> list[list[float]]:
    truth, seconds = sampled(task, "NUTS", 0)
    if name == "NUTS":
        return [[*compared(task, *truth.chunk(2)), seconds]]
    if name == FEW_DRAWS:
        return [[*compared(task, truth[first::10], truth), np.nan] for first in (0, 3, 6)]
    found = [sampled(task, "warm chain" if name == MERGED else name, s) for s in range(seeds)]
    if name == MERGED:
        found = [(torch.cat([samples for samples, _ in found]), sum(x for _, x in found))]
    return [[*compared(task, samples, truth), seconds] for samples, seconds in found]


def row(task: str, method: str, seeds: int) -> Row:
    _, distances, _, widths, _ = np.transpose(runs_of(task, method, seeds)).tolist()
    return {"task": task, "method": method, "distance": distances, "width": widths}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(1)
    tasks, names = ("regression", "classes"), (*METHODS, FEW_DRAWS, MERGED)
    store("nuts", (row(task, name, options.seeds) for task in tasks for name in names))


if __name__ == "__main__":
    main()
