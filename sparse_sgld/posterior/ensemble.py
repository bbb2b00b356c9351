"""`Ensemble`: the one runner of a posterior's networks, for its methods and as its module."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld._calling.inputs import Call, Inputs, calls, moved
from sparse_sgld._modules import is_plain_rnn
from sparse_sgld.likelihoods import Likelihood, has_classes

from . import calibration, summaries
from .borrowing import Borrowed
from .calibration import Calibration
from .networks import Networks
from .samples import Tensors
from .summaries import Outputs

# Batches are taken in groups, so that a sample is made dense once for many of them.
GROUP_BYTES, GROUP_BATCHES = 2**26, 64
STACK_BYTES = 2**20  # of a batch's outputs, beyond which they are folded before the next sample's
UNEQUAL = "the samples' outputs differ in shape: pad them in the model's forward"

# Takes what the earlier samples gave for a batch (None at first), more outputs, and the batch.
Fold = Callable[[Any, Outputs, Call], Any]
Finish = Callable[[Any], Sequence[Tensor]]


class Ensemble(nn.Module):
    """It borrows its networks for one prediction, or owns them as what `to_module` returns."""

    bound: Tensor | None

    def __init__(
        self,
        members: Networks,
        reader: Likelihood,
        noise: Tensors,
        variance: nn.Module | None,
        held: Calibration | None = None,
        bound: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.members, self.reader, self.variance = members, reader, variance
        self.of_classes = has_classes(reader) if held is None else held.of_classes
        self.power, self.noise_names = 1.0 if held is None else held.power, list(noise)
        self.register_buffer("bound", bound)
        for number, values in enumerate(noise.values()):
            self.register_buffer(f"noise{number}", values)

    def train(self, mode: bool = True) -> "Ensemble":
        """It computes as in evaluation mode, even inside a module that trains."""
        for module in self.modules():
            module.training = is_plain_rnn(module)
            if module.training:
                vars(module)["dropout"] = 0.0
        return self

    def folded(self, group: Sequence[Call], fold: Fold, most_bytes: int | None) -> list[Any]:
        """Fold each batch's outputs over all samples. With `most_bytes`, a few at a time."""
        members = self.members
        results: list[Any] = [None] * len(group)
        variances = [
            None if self.variance is None else self.variance(*x.args, **x.kwargs) for x in group
        ]

        def take(place: int, stack: Tensor, end: int) -> None:
            noise = {
                name: moved(getattr(self, f"noise{i}")[end - len(stack) : end], stack.device)
                for i, name in enumerate(self.noise_names)
            }
            outputs = Outputs(stack, self.reader, noise, variances[place])
            results[place] = fold(results[place], outputs, group[place])

        waiting: dict[int, list[Tensor]] = {}
        for place, call in enumerate(group):
            if (stack := members.at_once(call)) is None:
                waiting[place] = []
            else:
                take(place, stack, members.count)
        batches = [group[place] for place in waiting]
        for index in range(members.count if waiting else 0):
            found = members.run(index, batches, self.reader.read)
            for (place, some), output in zip(waiting.items(), found, strict=True):
                some.append(output)
                is_full = most_bytes is not None and output.nbytes * len(some) > most_bytes
                if is_full or members.shares_memory or index == members.count - 1:
                    take(place, _stacked(some), index + 1)
                    some.clear()
        return results

    def over(
        self, x: Inputs, y: Tensor | None, batch_size: int | None, fold: Fold, finish: Finish
    ) -> list[Sequence[Tensor]]:
        """Fold each batch's outputs over the samples, and finish it. A loader is read once."""
        members, read, largest = self.members, self.reader.read, [0]
        assert isinstance(members, Borrowed)

        def measuring(so_far: Any, outputs: Outputs, call: Call) -> Any:
            largest[0] = outputs.stack.nbytes + call.bytes() + 1
            return fold(so_far, outputs, call)

        def try_out(call: Call) -> Tensor:
            return members.run(0, [members.readable(call, read)], read)[0]

        finished: list[Sequence[Tensor]] = []
        waiting, size = calls(members.original, x, y, batch_size, try_out), 1
        while group := [
            members.paired(members.readable(call, read)) for call in itertools.islice(waiting, size)
        ]:
            results = self.folded(group, measuring, STACK_BYTES)
            finished += [[tensor.cpu() for tensor in finish(result)] for result in results]
            size = min(max(GROUP_BYTES // largest[0], 1), GROUP_BATCHES)
        if not finished:
            raise ValueError("x holds no batch to predict")
        return finished

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        (outputs,) = self.folded([Call(args, kwargs)], lambda _, outputs, __: outputs, None)
        reader, bound, stack = self.reader, self.bound, outputs.stack
        if self.of_classes:
            sums = summaries.sums_of_classes(outputs, self.power)
            mean, entropy, information = summaries.uncertainty(reader, sums, stack.shape[0])
            found = {"probabilities": mean, "entropy": entropy, "mutual_information": information}
            if bound is not None:
                unscaled = summaries.probabilities(outputs, 1).mean(0)
                found["set"] = calibration.classes_within(reader, unscaled, bound)
        else:
            both = summaries.means_and_spreads(summaries.with_variance(outputs))
            found = {
                "mean": both[:, 0].mean(0),
                "std": summaries.deviation(reader, both, self.power),
            }
            if bound is not None:
                _, found["lower"], found["upper"] = calibration.interval_within(reader, both, bound)
        return {**found, "samples": stack}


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

    def fold(total: Tensor | None, outputs: Outputs, call: Call) -> Tensor:
        if call.y is None:
            raise ValueError("log_likelihood needs targets: pass y, or batches of (inputs, y)")
        density = summaries.log_densities(outputs, call.y, power).logsumexp(0)
        return density if total is None else total.logaddexp(density)

    return fold


def _stacked(outputs: Sequence[Tensor]) -> Tensor:
    if any(output.shape != outputs[0].shape for output in outputs):
        raise ValueError(UNEQUAL)
    return torch.stack(list(outputs)) if len(outputs) > 1 else outputs[0][None]


def joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """Join batches. Where other dimensions differ, as lengths do, the rest is NaN or false."""
    if len(parts) == 1:
        return parts[0]
    if len({part.dim() for part in parts}) > 1:
        raise ValueError("the batches' outputs differ in rank: keep a batch of one from squeezing")
    largest = [max(sizes) for sizes in zip(*(part.shape for part in parts), strict=True)]
    padded, filler = [], math.nan if parts[0].is_floating_point() else 0
    for part in parts:
        gaps = [0 if axis == dim else size - part.shape[axis] for axis, size in enumerate(largest)]
        ends = [end for gap in reversed(gaps) for end in (0, gap)]
        padded.append(nn.functional.pad(part, ends, value=filler) if any(gaps) else part)
    return torch.cat(padded, dim)
