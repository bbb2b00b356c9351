"""Regression in one dimension, whose interval widens where there is no data."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from sparse_sgld import Posterior, SparseSGLD, atomic_write, likelihoods


def truth(x: Tensor) -> Tensor:
    return torch.sin(2.5 * x) + 0.3 * x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/regression_interval.png"))
    parser.add_argument("--steps", type=int, default=8000)
    options = parser.parse_args()

    torch.manual_seed(0)
    x = torch.cat([torch.rand(60, 1) * 1.2 - 2, torch.rand(60, 1) * 1.2 + 0.8])
    y = truth(x) + 0.1 * torch.randn_like(x)

    hidden = nn.Linear(1, 50), nn.ReLU(), nn.Linear(50, 50), nn.ReLU()
    model, likelihood = nn.Sequential(*hidden, nn.Linear(50, 1)), likelihoods.Gaussian()
    sampler = SparseSGLD.auto(model, len(x), 0.2, likelihood=likelihood, total_steps=options.steps)
    posterior = Posterior(model, sampler)
    for _ in range(options.steps):
        sampler.zero_grad()
        likelihood(model(x), y).backward()
        sampler.step()
    print(posterior.summary(x))
    mean, lower, upper, _ = posterior.predict_interval(x)
    explained, covered = 1 - (mean - y).square().mean() / y.var(), (lower <= y) & (y <= upper)
    print(f"R² {explained:.2f}, and the intervals hold {covered.float().mean():.0%} of the rows.")

    grid = torch.linspace(-3, 3, 300)
    mean, lower, upper = (end.flatten() for end in posterior.predict_interval(grid[:, None])[:3])
    figure = Figure((7, 3.8), dpi=120, layout="constrained")
    axes = figure.subplots()
    axes.fill_between(grid, lower, upper, color="#0072B2", alpha=0.2, lw=0, label="95% interval")
    axes.plot(grid, mean, color="#0072B2", label="posterior mean")
    axes.plot(grid, truth(grid), "--", color="#888888", label="truth")
    axes.plot(x, y, ".", color="black", markersize=3, label="data")
    axes.set(xlabel="x", ylabel="y", title="A network with 20% of its weights")
    axes.legend()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(options.out) as file:
        figure.savefig(file, format="png")
    print(f"The plot is in {options.out}.")


if __name__ == "__main__":
    main()
