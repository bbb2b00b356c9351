"""Ways to take in a batch's outputs, a few samples at a time. Each is a `Fold`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from sparse_sgld.likelihoods import Categorical, Likelihood

from .evaluation import UNEQUAL, Fold
from .inputs import Call
from .language import IGNORED
from .linearization import Variance, widened
from .summaries import Outputs


def summing(terms: Callable[[Outputs], Sequence[Tensor]]) -> Fold:
    """Return a fold that adds up some sums over samples."""

    def fold(totals: Any, outputs: Outputs, _: Any) -> Sequence[Tensor]:
        return terms(outputs) if totals is None else list(map(Tensor.add_, totals, terms(outputs)))

    return fold


def stacking(read: Callable[[Outputs], Tensor], samples: int) -> Fold:
    """Return a fold that stacks what is read from each sample's output, on the CPU, and counts it.

    The stack is allocated once. A small tensor for each sample and batch would be left between the
    forward passes' large ones, and keep the C library from reusing their memory: gigabytes of it.
    """

    def fold(so_far: tuple[Tensor, int] | None, outputs: Outputs, _: Any) -> tuple[Tensor, int]:
        values = read(outputs).cpu()
        stack, count = so_far or (values.new_empty((samples, *values.shape[1:])), 0)
        if values.shape[1:] != stack.shape[1:]:
            raise ValueError(UNEQUAL)
        stack[count : count + len(values)] = values
        return stack, count + len(values)

    return fold


def log_densities(power: float) -> Fold:
    """Return a fold that gives the logarithm of the sum of the samples' densities of each row."""

    def of_rows(reader: Likelihood, output: Tensor, labels: Tensor) -> Tensor:
        if power == 1:
            density = reader.log_density(output, labels)
        else:
            density = reader.tempered_log_density(output, labels, power)
        if density.shape != labels.shape[:1]:
            raise ValueError(
                f"log_density must give one value for each of {len(labels)} rows, and gave "
                f"shape {list(density.shape)}: match y to the output, and sum within a row"
            )
        if isinstance(reader, Categorical) and labels.numel():
            is_ignored = (labels == IGNORED).reshape(len(labels), -1).all(1)
            return density.masked_fill(is_ignored, math.nan)
        return density

    def fold(total: Tensor | None, outputs: Outputs, call: Call) -> Tensor:
        if (labels := call.y) is None:
            raise ValueError("log_likelihood needs targets: pass y, or batches of (inputs, y)")
        density = outputs.each(partial(of_rows, labels=labels)).logsumexp(0)
        return density if total is None else total.logaddexp(density)

    return fold


def widening(fold: Fold, variance: Variance, noise_std: float | None) -> Fold:
    """Return a fold that first adds a linearised variance to the noise, or to one that is given."""
    found: dict[int, Tensor] = {}

    def own(totals: Any, outputs: Outputs, call: Call) -> Any:
        if totals is None:  # the first of a batch's samples
            found[id(call)] = variance(*call.args, **call.kwargs)
        return fold(totals, widened(outputs, found[id(call)], noise_std), call)

    return own
