"""What the targets are: which likelihood suits them, and whether a model already predicts them."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld._calling import taps
from sparse_sgld._calling.inputs import Call
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld.likelihoods import (
    IGNORED,
    Bernoulli,
    Categorical,
    Gaussian,
    Likelihood,
    has_classes,
    shaped_like,
)
from sparse_sgld.posterior.reading import Assumed

FEW_VALUES = 20  # integers up to this may be classes, or counts, or a regression's targets
VOID = -1, 255  # the usual labels of a mask's pixels that have none


class Columns:
    """The mean and the spread of each column of some rows, which are seen a batch at a time."""

    def __init__(self) -> None:
        self.count = 0
        self._origin: Any
        self._sums: Any
        self._reach: Any

    def add(self, rows: Tensor) -> None:
        rows = rows.detach().cpu().double()
        if not self.count:  # sums around the first row do not cancel
            self._origin, self._sums, self._reach = rows[0], 0, torch.stack([rows[0], rows[0]])
        own = rows - self._origin
        self._sums = self._sums + torch.stack([own, own * own, (rows != 0).double()]).sum(1)
        self._reach = torch.stack(torch.cat([rows, self._reach]).aminmax(dim=0))
        self.count += len(rows)

    def summary(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the means, the standard deviations, the shares of nonzeros, and both ends."""
        mean, square, nonzeros = self._sums / self.count
        return self._origin + mean, (square - mean**2).clamp(min=0).sqrt(), nonzeros, self._reach


class Targets:
    """All that is kept of the targets, so that memory does not grow with their number."""

    def __init__(self, width: int | None) -> None:
        self.width, self.columns = width, Columns()  # the width is None for classes
        self.low, self.high, self.is_real = math.inf, -math.inf, False  # of those not ignored
        self.are_whole = self.are_flags = True
        self.sum_to_one = {-1, 1}  # the dimensions along which they are shares
        self._firsts: list[
            tuple[float, int, bool]
        ] = []  # of each batch: a value, its size, if pure

    def add(self, y: Tensor) -> None:
        self.is_real, flat = y.is_floating_point(), y.flatten().cpu().double()
        if self.width is not None and len(flat):
            self.columns.add(flat.view(-1, self.width if len(flat) % self.width == 0 else 1))
        if len(known := flat if self.width is not None else flat[flat != IGNORED]):
            self.low, self.high = (
                min(self.low, float(known.min())),
                max(self.high, float(known.max())),
            )
            self.are_whole &= bool((known == known.round()).all())
            self._firsts.append((float(known[0]), len(y), bool((known == known[0]).all())))
        self.are_flags = self.are_whole and 0 <= self.low <= self.high <= 1
        self.sum_to_one = {
            dim
            for dim in self.sum_to_one
            if y.dim() > 1
            and y.shape[dim] > 1
            and self.low >= 0
            and (y.sum(dim) - 1).abs().max() < 0.01
        }

    def are_sorted(self) -> bool:
        """Say whether most batches hold a single class, though no class is that common."""
        firsts = [first for first, *_ in self._firsts]
        commonest = max(map(firsts.count, set(firsts)), default=0) / max(len(firsts), 1)
        are_pure = [is_pure for _, size, is_pure in self._firsts if commonest ** (size - 1) < 0.05]
        return len(are_pure) > 1 and 2 * sum(are_pure) > len(are_pure)


def inferred(output: Tensor, targets: Targets, y: Tensor) -> Likelihood:
    """Return the likelihood for all the `targets`, given one batch's `output` and its `y`."""
    if output.numel() != y.numel():
        if not targets.are_whole:
            raise ValueError(
                f"the targets are real numbers of shape {list(y.shape)}, and the outputs have "
                f"shape {list(output.shape)}. Give one target for each output, or class labels."
            )
        is_last = output.shape[:-1] == y.shape or (y.shape == (*output.shape[:-1], 1))
        return Categorical(-1 if is_last else 1)
    if targets.sum_to_one and y.shape == output.shape:
        return Categorical(min(targets.sum_to_one))
    if targets.are_flags:
        return Bernoulli()
    if not targets.is_real and max(targets.high, -targets.low) <= FEW_VALUES:
        raise ValueError(
            "the targets are integers, but the model has one output for each, and not one for each "
            "class. For a regression give y.float(), and for counts likelihood=Poisson()."
        )
    return Gaussian()


def check_labels(likelihood: Likelihood, output: Tensor, targets: Targets, call: Call) -> None:
    low, high, y = targets.low, targets.high, call.y
    if isinstance(likelihood, Bernoulli) and not 0 <= low <= high <= 1:
        raise ValueError("Bernoulli() needs targets from 0 to 1: for a label of −1, use 0")
    if not isinstance(likelihood, Categorical) or output.dim() < 2 or y is None:
        return
    classes = output.shape[likelihood.dim]
    if y.shape != output.shape and not 0 <= low <= high < classes:
        found = f"run from {low:.0f} to {high:.0f}" if low <= high else "are none"
        remedy = f"number them from 0 to {classes - 1}, or give the model more outputs"
        if void := [label for label in VOID if label in (low, high) and not 0 <= label < classes]:
            remedy = (
                f"if {void[0]} marks what has no label, write {IGNORED} for it, which is ignored: "
                f"y.long().masked_fill(y == {void[0]}, {IGNORED}). Otherwise {remedy}"
            )
        raise ValueError(f"the labels {found}, and the model has {classes} classes: {remedy}")
    tokens = call.kwargs.get("input_ids")
    if tokens is not None and tokens.shape == y.shape and ((tokens == y) | (y == IGNORED)).all():
        raise ValueError(
            "the labels are the inputs themselves, as for a language model that shifts them: "
            "pass loss=lambda model, batch: model(**batch).loss"
        )


@torch.no_grad()
def reader_of_probabilities(model: nn.Module, run: Callable[[], Tensor]) -> Likelihood | None:
    """Return a reader that undoes a final softmax or sigmoid, if the model has one.

    It has one if its outputs stay between 0 and 1, even when those of its last layer are huge.
    """
    if not 0 <= (output := run()).min() <= output.max() <= 1:
        return None
    for push in (50, -50):
        with taps.hooked(model, taps.with_matrices(model), lambda _, push=push: _pushing(push)):  # type: ignore[misc]
            if ((pushed := run()) < 0).any() or (pushed > 1).any():
                return None
    reader, columns = Assumed(model, is_quiet=True), output.reshape(len(output), -1).float()
    undone = reader.probabilities(columns)[:, -columns.shape[1] :]
    if output.dim() > 2 or not torch.allclose(
        undone, columns, atol=1e-2 if output.element_size() < 4 else 1e-3
    ):
        raise ValueError(
            "the model's outputs are probabilities, and the likelihood reads logits: leave the "
            "final sigmoid or softmax out"
        )
    return reader


def _pushing(push: float) -> Callable[..., Any]:
    def hook(layer: nn.Module, args: Any, output: Any) -> Any:
        return push * output.sign() if isinstance(output, Tensor) else None

    return hook


def are_predicted(likelihood: Likelihood, pairs: list[tuple[Tensor, Tensor]]) -> bool:
    """Say whether outputs fit their own targets clearly better than those of other rows."""

    def error(output: Tensor, y: Tensor) -> Tensor:
        if isinstance(likelihood, Gaussian):  # whose noise has not been fitted
            mean = likelihood.mean_and_spread(output)[0]
            return (mean - shaped_like(mean, y)).cpu().double().square().sum()
        return -likelihood.log_density(output, y).sum()

    if len({(x.shape[1:], y.shape[1:]) for x, y in pairs}) == 1:  # a batch may have a single row
        pairs = [(torch.cat([x for x, _ in pairs]), torch.cat([y for _, y in pairs]))]
    own = sum(float(error(output, y)) for output, y in pairs)
    if has_classes(likelihood) and own > 2 * sum(
        float(error(0 * x.clamp(-1, 1), y)) for x, y in pairs
    ):
        return False  # huge outputs of a fresh model may point the right way by chance
    return own < RECIPE.fitted * sum(float(error(x, y.roll(len(y) // 2, 0))) for x, y in pairs)
