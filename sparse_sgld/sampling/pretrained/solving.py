"""The solved start: each layer in turn becomes the sparse one that best gives its dense outputs."""

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sparse_sgld._calling.products import Product, Products
from sparse_sgld._calling.taps import Enough
from sparse_sgld._rules.screening import is_anchor
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld.optim.status import Allowance
from sparse_sgld.pruning.example import agree
from sparse_sgld.sampling.sources import bytes_in, rows_in
from sparse_sgld.sampling.task import Task

from .blocks import Shortcut, blocks_in
from .claims import Site, Survey, shares
from .least_squares import Regression, largest
from .outputs import Reading

MOST_ROWS, MOST_BATCHES, MOST_BYTES, MOST_POSITIONS = 1536, 64, 2**27, 2**14
MOST_KEPT_BYTES = 2**28  # of the blocks' results, over all batches
Use = tuple[Site, int]  # a site may be used several times in a pass
Inputs = dict[Use, Tensor]


class Chosen(NamedTuple):
    positions: Tensor
    weights: Tensor
    among: int


def solve(
    task: Task, given: nn.Module, budget: Allowance, seed: Callable[[int], None], bar: Any
) -> None:
    """Bring the task's model within the budget. `given` is a copy of it, which stays dense.

    `seed` resets the random numbers, so that a loss draws the same for both.
    """
    batches, survey, reading = _some_batches(task), Survey(), Reading(task)
    task.model.eval()
    for layer in task.model.modules():  # cuDNN differentiates these only in training mode
        layer.training = isinstance(layer, nn.RNNBase) and not layer.dropout
    for number, batch in enumerate(batches):
        seed(number)
        survey.add(task, reading, batch, list(budget.costs))
    task.model.eval()
    densities, sites = shares(survey, budget), _solvable(task.model, survey)
    for parameter in densities.keys() - {weight for weight, _ in sites}:
        _cut(parameter, survey.claims(parameter), densities[parameter], budget)
    survey.curvatures.clear()
    solver, stages = _Solver(task, given, survey, budget), list[list[Site]]()
    for site in sites:  # layers that read the same input are solved from the same passes
        stages += [[]] if site in survey.leaders or not stages else []
        stages[-1].append(site)
    for place, stage in enumerate(stages, 1):
        bar.set_postfix_str(f"solving, stage {place} of {len(stages)}")
        bar.update(0)
        solver.solve(stage, batches, densities, seed)


def _some_batches(task: Task) -> list[Any]:
    found, rows, size = list[Any](), 0, 0
    for batch in task.batches:
        found.append(batch)
        rows, size = rows + rows_in(batch), size + bytes_in(batch)
        is_enough = rows >= MOST_ROWS or rows * task.labels_per_row >= MOST_POSITIONS
        if is_enough or len(found) >= MOST_BATCHES or size > MOST_BYTES:
            break
    return found


def _solvable(model: nn.Module, survey: Survey) -> list[Site]:
    """A head that is tied to an embedding cannot be solved: it would change its own inputs."""
    tables = {x.weight for x in model.modules() if isinstance(x, nn.Embedding | nn.EmbeddingBag)}
    useful = {site for site, squares in survey.outputs.items() if 0 < squares.sum() < math.inf}
    left_out = tables | {site[0] for site in survey.products if site not in useful}
    return [site for site in survey.products if site[0] not in left_out]


@torch.no_grad()
def _cut(parameter: Tensor, claims: Tensor, density: float, budget: Allowance) -> None:
    """Keep the weights that have the largest claims, and any anchors."""
    if (length := budget.row_lengths.get(parameter)) is not None:
        positions = torch.arange(claims.numel(), device=claims.device).view(claims.shape)
        claims = claims.masked_fill(is_anchor(positions, positions.new_tensor(length)), math.inf)
    parameter.mul_(largest(claims.nan_to_num(0), int(density * parameter.numel())))


def _layer_of(product: Product) -> tuple[Tensor, int]:
    groups = 1 if product.convolution is None else product.convolution["groups"]
    return product.matrix(product.weight.detach()).flatten(1), groups


class _Solver:
    def __init__(self, task: Task, given: nn.Module, survey: Survey, budget: Allowance) -> None:
        self._tasks = dataclasses.replace(task, model=given), task  # dense, and pruned
        self._survey, self._budget = survey, budget
        self._ours = dict[Tensor, Tensor](
            zip(given.parameters(), task.model.parameters(), strict=True)
        )
        self._blocks = [
            {x: own.model.get_submodule(x) for x in blocks_in(own.model)} for own in self._tasks
        ]
        self._shortcuts = defaultdict[tuple[int, int], Shortcut](Shortcut)  # by network and batch

    @torch.no_grad()
    def solve(
        self,
        stage: Sequence[Site],
        batches: list[Any],
        densities: dict[Tensor, float],
        seed: Callable[[int], None],
    ) -> None:
        products, most = self._survey.products, max(MOST_POSITIONS // len(batches), 1)
        regressions = {site: Regression(*_layer_of(products[site])) for site in stage}
        for number, (batch, uses) in enumerate(zip(batches, self._survey.positions, strict=True)):
            chosen = {
                (site, use): _chosen(sizes, most)
                for site in stage
                for use, sizes in enumerate(uses.get(site, ()))
            }

            def inputs(
                network: int, shortcut: Shortcut, given: Any = (number, batch, chosen)
            ) -> Inputs:
                seed(given[0])
                return self._inputs(network, shortcut, *given[1:])

            if number == 0 and not self._can_skip(inputs):
                self._shortcuts.clear()
            dense, pruned = (inputs(i, self._shortcuts[i, number]) for i in range(2))
            if bytes_in([x.results for x in self._shortcuts.values()]) > MOST_KEPT_BYTES:
                del self._shortcuts[0, number], self._shortcuts[1, number]
            with torch._C._DisableAutocast():
                for use in (use for use in pruned if use in dense):
                    regressions[use[0]].add(pruned[use], dense[use], chosen[use].weights)
        with torch._C._DisableAutocast():
            for site in stage:
                self._write(products[site], regressions.pop(site), densities[site[0]])
        torch.clear_autocast_cache()

    def _can_skip(self, inputs: Callable[[int, Shortcut], Inputs]) -> bool:
        """Try on the first batch whether its shortcut gives what a whole pass gives."""
        wanted = inputs(1, Shortcut())
        try:
            found = inputs(1, self._shortcuts[1, 0])
        except Exception:  # whatever the model makes of results that it did not expect
            return False
        return found.keys() == wanted.keys() and agree([*found.values()], [*wanted.values()], 1e-3)

    def _inputs(
        self, network: int, shortcut: Shortcut, batch: Any, chosen: dict[Use, Chosen]
    ) -> Inputs:
        """Run a network until it has passed the stage, and return each use's chosen inputs."""
        found, counts = Inputs(), Counter[Site]()

        def watch(product: Product, x: Tensor, output: Tensor) -> None:
            site = self._ours.get(product.weight, product.weight), product.part
            if (use := (site, counts[site])) in chosen:
                counts[site] += 1
                # Which rows reach a layer may depend on the weights, as among experts.
                if output.numel() == chosen[use].among * len(product.matrix(product.weight)):
                    found[use] = product.inputs_at(x, chosen[use].positions)
                if counts.total() == len(chosen):
                    raise Enough

        skipping = shortcut.taken(self._blocks[network], lambda: not counts)
        with suppress(Enough), skipping, Products(watch):
            if chosen:
                self._tasks[network].loss(batch)
        return found

    def _write(self, product: Product, regression: Regression, density: float) -> None:
        matrix, bias = product.matrix(product.weight), product.bias
        importance = self._survey.outputs[product.weight, product.part]
        importance = importance / importance.mean() + RECIPE.least_importance
        has_bias = isinstance(bias, nn.Parameter) and bias.requires_grad
        has_bias = has_bias and bias not in self._budget.costs
        count = int(density * matrix.numel())
        solved, shift = regression.solve(count, importance, has_bias)
        if not (solved.to(matrix.dtype).isfinite().all() and shift.isfinite().all()):
            matrix.mul_(largest(matrix.abs(), count))
            return
        matrix.copy_(solved.reshape(matrix.shape))
        if has_bias and (own := product.own_bias()) is not None:
            own += shift.to(own.dtype)


def _chosen(sizes: Tensor, most: int) -> Chosen:
    """Return at most about so many positions, the important ones more often, and their weights."""
    chances = (most * sizes / sizes.sum().clamp(min=1e-30)).clamp(max=1)
    chances = chances if len(sizes) > most else (sizes > 0).float()
    positions = (torch.rand_like(sizes) < chances).nonzero()[:, 0]
    return Chosen(positions, sizes[positions] / chances[positions], len(sizes))
