"""`SparseSGLD` and its rivals behind one interface, with the same schedule and weight decay."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import prune

from sparse_sgld import CyclicalLR, Posterior, SamplingSchedule, SparseSGLD


@dataclass(frozen=True)
class Setup:
    """What every method is told. `decay` is the prior precision: weight decay times `num_data`."""

    method: str
    steps: int
    lr: float
    decay: float = 1.0
    density: float = 1.0
    seed: int = 0
    batch_size: int = 100

    @property
    def ramp(self) -> int:
        """The steps over which the methods that start dense reach `density`."""
        return self.steps // 2


class Adam:
    """Dense Adam under a cosine schedule. `sparse` lists the tensors that rivals may thin out."""

    def __init__(self, model: nn.Module, sparse: list[Tensor], setup: Setup, num_data: int) -> None:
        self.model, self.sparse, self.setup, self.num_data = model, sparse, setup, num_data
        self.total = sum(parameter.numel() for parameter in model.parameters())
        self.dense = self.total - sum(parameter.numel() for parameter in sparse)
        self.optimizer = self.build()
        self.scheduler = CyclicalLR(self.optimizer, setup.steps)

    def build(self) -> torch.optim.Optimizer:
        decay = self.setup.decay / self.num_data
        return torch.optim.Adam(
            self.model.parameters(), self.setup.lr, weight_decay=decay, fused=True
        )

    def step(self, step: int) -> None:
        """Take step number `step`, counted from 1, with the gradient at hand."""
        self.optimizer.step()
        self.scheduler.step()

    def kept(self) -> list[int]:
        """Return the number of weights left in each of the `sparse` tensors."""
        return [int(parameter.count_nonzero()) for parameter in self.sparse]

    def density(self) -> float:
        return (self.dense + sum(self.kept())) / self.total if self.setup.density < 1 else 1.0


class Sampler(Adam):
    """`SparseSGLD`: preconditioned, with momentum, cold, and otherwise at its defaults."""

    def build(self) -> torch.optim.Optimizer:
        setup, sparse = self.setup, set(self.sparse)
        groups = [{"params": [p], "sparse": p in sparse} for p in self.model.parameters()]
        options: dict[str, Any] = {
            "momentum": 0.9,
            "precondition": True,
            "temperature": 0.001,
        }
        options |= {"density": setup.density, "density_steps": setup.ramp}
        return SparseSGLD(
            groups, setup.lr, self.num_data, slab_precision=setup.decay, seed=setup.seed, **options
        )


class Auto(Adam):
    """`SparseSGLD.auto` under `SamplingSchedule`, told nothing but the density."""

    def __init__(self, model: nn.Module, sparse: list[Tensor], setup: Setup, num_data: int) -> None:
        self.optimizer = sampler = SparseSGLD.auto(
            model.named_parameters(), num_data, setup.density
        )
        self.schedule = SamplingSchedule(sampler, setup.steps)
        self.posterior = Posterior(model, sampler, schedule=self.schedule)

    def step(self, step: int) -> None:
        self.optimizer.step()
        self.schedule.step()
        self.posterior.collect()


class MagnitudePruning(Adam):
    """Zhu and Gupta's (2017) cubic schedule, with a global threshold by `torch.nn.utils.prune`."""

    def build(self) -> torch.optim.Optimizer:
        sparse = set(self.sparse)
        self.targets = [
            (module, name)
            for module in self.model.modules()
            for name, parameter in module.named_parameters(recurse=False)
            if parameter in sparse
        ]
        # Masks are applied when a module is called, and these have only their weights read.
        kinds = nn.Embedding, nn.modules.linear.NonDynamicallyQuantizableLinear
        self.uncalled = [module for module, _ in self.targets if isinstance(module, kinds)]
        self.pruned = False
        return super().build()

    def step(self, step: int) -> None:
        super().step(step)
        ramp, density = self.setup.ramp, self.setup.density
        if step <= ramp and (ramp - step) % max(ramp // 50, 5) == 0:
            self._fold_masks()  # or the masks of all rounds would pile up
            keep = int((density + (1 - density) * (1 - step / ramp) ** 3) * self.total)
            prune.global_unstructured(self.targets, prune.L1Unstructured, amount=self.total - keep)
            self.pruned = True
        if step == self.setup.steps:
            self._fold_masks()
        for module in self.uncalled:
            for hook in module._forward_pre_hooks.values():
                hook(module, ())

    def _fold_masks(self) -> None:
        for module, name in self.targets if self.pruned else ():
            prune.remove(module, name)
        self.pruned = False


class RigL(Adam):
    """Evci et al. (2020): sparse from the start, dropping by magnitude and growing by gradient."""

    EVERY, FRACTION, UNTIL = 100, 0.3, 0.75

    @torch.no_grad()
    def build(self) -> torch.optim.Optimizer:
        self.masks = []
        for parameter, count in zip(self.sparse, self._erdos_renyi(), strict=True):
            mask = (torch.randperm(parameter.numel()) < count).float().view(parameter.shape)
            # Restores the variance of each layer's output, without which a 1% net barely starts.
            parameter.mul_(mask / math.sqrt(max(count, 1) / parameter.numel()))
            self.masks.append(mask)
        return super().build()

    def _erdos_renyi(self) -> list[int]:
        """Share the budget in proportion to fan-in plus fan-out; biases get the mean density."""
        budget = int(self.setup.density * self.total) - self.dense
        share = budget / (self.total - self.dense)

        def counts(scale: float) -> list[int]:
            return [
                min(int(scale * sum(p.shape)), p.numel()) if p.dim() > 1 else int(share * len(p))
                for p in self.sparse
            ]

        low, high = 0.0, float(self.total)
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (middle, high) if sum(counts(middle)) <= budget else (low, middle)
        return counts(low)

    @torch.no_grad()
    def step(self, step: int) -> None:
        progress = step / (self.UNTIL * self.setup.steps)
        for parameter, mask in zip(self.sparse, self.masks, strict=True):
            assert parameter.grad is not None
            if step % self.EVERY == 0 and progress < 1:
                fraction = self.FRACTION * (1 + math.cos(math.pi * progress)) / 2
                self._rewire(parameter, parameter.grad, mask, int(fraction * mask.sum()))
            parameter.grad.mul_(mask)
        super().step(step)

    def _rewire(self, parameter: Tensor, gradient: Tensor, mask: Tensor, count: int) -> None:
        flat = mask.view(-1)
        flat[parameter.abs().where(mask > 0, math.inf).view(-1).topk(count, largest=False)[1]] = 0
        state = self.optimizer.state[parameter]
        for tensor in (parameter, state["exp_avg"], state["exp_avg_sq"]):
            tensor.mul_(mask)
        flat[gradient.abs().where(mask == 0, -1).view(-1).topk(count)[1]] = 1


METHODS: dict[str, type[Adam]] = {
    "SparseSGLD": Sampler,
    "magnitude pruning": MagnitudePruning,
    "RigL": RigL,
    "dense Adam": Adam,
    "auto": Auto,
}


def minibatches(setup: Setup, num_data: int) -> Iterator[Tensor]:
    """Yield the rows of each step, from shuffled epochs."""
    generator, rows = torch.Generator().manual_seed(setup.seed), torch.zeros(0)
    for _ in range(setup.steps):
        if len(rows) < setup.batch_size:
            rows = torch.randperm(num_data, generator=generator)
        yield rows[: setup.batch_size]
        rows = rows[setup.batch_size :]


def train(model: nn.Module, sparse: list[Tensor], setup: Setup, x: Tensor, y: Tensor) -> Adam:
    """Train a classifier, and return the method that did it."""
    method = METHODS[setup.method](model, sparse, setup, len(x))
    for step, rows in enumerate(minibatches(setup, len(x)), 1):
        model.zero_grad()
        F.cross_entropy(model(x[rows]), y[rows]).backward()
        method.step(step)
    return method


def tuned(start: Setup, loss: Callable[[Setup], float]) -> Setup:
    """Return the best of four by validation `loss`: two decays, then half and twice `lr`."""
    best = min((start, replace(start, decay=3 * start.decay)), key=loss)
    return min((best, replace(best, lr=best.lr / 2), replace(best, lr=best.lr * 2)), key=loss)
