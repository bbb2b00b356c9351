"""How much each weight, output and position matters to a network, and each tensor's share."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from sparse_sgld._calling.products import Product, Products
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld.optim.status import Allowance
from sparse_sgld.sampling.task import Task

from .outputs import Reading, pull_towards, recorded

Site = tuple[Tensor, int | None]  # a weight, and the part of it that a product uses
RANKED = 2**14  # weights of each tensor, which stand for all in the ranking


@dataclass
class Survey:
    """What backward passes show, under outputs that are disturbed at random."""

    products: dict[Site, Product] = field(default_factory=dict)  # in the order of their first use
    leaders: set[Site] = field(default_factory=set)  # whose input is not that of the one before
    curvatures: dict[Tensor, Tensor] = field(default_factory=dict)  # the diagonal of the Fisher
    outputs: dict[Site, Tensor] = field(default_factory=dict)  # each one's sum of squared gradients
    # For each batch and each use of a site, a power of the gradient's size at each position. So
    # padding, and tokens that a classifier never reads, count for nothing.
    positions: list[dict[Site, list[Tensor]]] = field(default_factory=list)

    def add(self, task: Task, reading: Reading, batch: Any, screened: Sequence[Tensor]) -> None:
        uses, wanted = defaultdict[Site, list[Tensor]](list), set(screened)

        last: Tensor | None = None

        def watch(product: Product, x: Tensor, output: Tensor) -> None:
            nonlocal last
            if product.weight not in wanted or not output.requires_grad:
                return
            self.products.setdefault(site := (product.weight, product.part), product)
            self.leaders |= set() if x is last else {site}
            last = x
            uses[site].append(sizes := torch.zeros_like(product.by_position(output)[:, 0].float()))

            def note(gradient: Tensor) -> None:
                squares = product.by_position(gradient).float().square()
                sizes.copy_(squares.sum(1) ** RECIPE.position_power)
                self.outputs[site] = squares.sum(0) + self.outputs.get(site, 0)

            output.register_hook(note)

        with recorded(task.model, [""]) as found, Products(watch):
            loss = task.loss(batch)
        if (output := next(iter(found[""]), None)) is not None and output.requires_grad:
            loss = _disturbance(reading, output, reading.real_tokens(batch, output))
        gradients = torch.autograd.grad(loss, screened, allow_unused=True, materialize_grads=True)
        for parameter, gradient in zip(screened, gradients, strict=True):
            squares = gradient.to_dense().float().square()
            self.curvatures[parameter] = squares.add_(self.curvatures.get(parameter, 0))
        self.positions.append(uses)

    def claims(self, parameter: Tensor) -> Tensor:
        """Return about how much the loss would grow without each weight."""
        curvature = self.curvatures[parameter]
        return parameter.detach().float().square() * (curvature + 0.01 * curvature.mean() + 1e-30)


def _disturbance(reading: Reading, output: Tensor, is_real: Tensor | None) -> Tensor:
    """Return a loss under labels that are drawn from the model itself."""
    weights: Any = 1 if is_real is None else is_real[..., None]
    if (logits := reading.logits(output)) is None:
        return (output * torch.randn_like(output, dtype=torch.float32) * weights).sum()
    edges = (logits.detach() / RECIPE.teacher_temperature).softmax(-1).cumsum_(-1)
    drawn = torch.searchsorted(edges, torch.rand_like(edges[..., :1])).clamp(
        max=edges.shape[-1] - 1
    )
    return pull_towards(logits, edges.zero_().scatter_(-1, drawn, 1), weights)


def shares(survey: Survey, budget: Allowance) -> dict[Tensor, float]:
    """Return each tensor's density: between an even one, and what a ranking of all claims gives."""
    claims, costs = [], []
    for parameter, cost in budget.costs.items():
        some = survey.claims(parameter).flatten()[:: parameter.numel() // RANKED // 2 * 2 + 1]
        claims.append(some.cpu().double() / max(cost, 1))
        costs.append(torch.full_like(claims[-1], cost * parameter.numel() / len(some)))
    order, every = torch.cat(claims).argsort(descending=True, stable=True), torch.cat(costs)
    is_kept = torch.zeros_like(every).scatter_(
        0, order, (every[order].cumsum(0) <= budget.total).double()
    )
    even = min(budget.total / float(every.sum()), 1)
    ranked = (float(own.mean()) for own in is_kept.split([len(x) for x in claims]))
    return {
        parameter: RECIPE.even_share * even + (1 - RECIPE.even_share) * share
        for parameter, share in zip(budget.costs, ranked, strict=True)
    }
