"""`Ensemble`: the one runner of a posterior's networks, for its methods and as its module."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sparse_sgld._calling.inputs import Call, Inputs, calls, moved
from sparse_sgld._migrations import posterior as migrations
from sparse_sgld._modules import is_plain_rnn
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld.likelihoods import Likelihood, has_classes

from . import calibration, summaries
from .borrowing import Borrowed
from .calibration import Calibration
from .correction import Correction
from .doubt.moments import Doubt, Gauge, share_below
from .networks import Found, Networks
from .reading import logits_of
from .sample_set import Samples
from .samples import Tensors
from .summaries import Outputs

# Batches are taken in groups, so that a sample is made dense once for many of them.
GROUP_BYTES, GROUP_BATCHES = 2**26, 64
STACK_BYTES = 2**20  # of a batch's outputs, beyond which they are folded before the next sample's
UNEQUAL = "the samples' outputs differ in shape: pad them in the model's forward"

# Takes what the earlier samples gave for a batch (None at first), more outputs, and the batch.
Fold = Callable[[Any, Outputs, Call], Any]
Finish = Callable[[Any], Sequence[Tensor]]
Span = tuple[int, int, bool]  # the places of some samples, and whether the last has moments


class Doubts(NamedTuple):
    """What lets a posterior's samples know their own doubt. By default there is nothing."""

    spans: Sequence[Span] = ()
    gauges: nn.ModuleList | None = None  # of the spans that have moments
    familiar: Tensor | None = None  # quantiles of `Ensemble.novelty`'s score
    variance: nn.Module | None = None  # in place of the others, from an older file

    @classmethod
    def of(cls, held: Samples, output: str | int | None, has_margin: bool) -> "Doubts":
        spans: list[Span] = []
        found: list[Any] = []
        first = 0
        for place, sample in enumerate(held.items):
            own = sample.moments or {}
            moments = own.get("" if output is None else str(output))
            is_last = place + 1 == len(held) or held.items[place + 1].chain != sample.chain
            if moments is not None or is_last:
                spans.append((first, place + 1, moments is not None))
                found, first = found + [moments] * (moments is not None), place + 1
        if not found:
            return cls()
        familiar = torch.stack([x.tensors["familiar"][int(has_margin)] for x in found]).mean(0)
        # A mean of several scores varies less than one does.
        familiar = familiar * math.sqrt(RECIPE.agreement + (1 - RECIPE.agreement) / len(found))
        fitted = held.calibration
        if fitted is not None and fitted.familiar is not None and not fitted.is_stale:
            familiar = fitted.familiar
        return cls(spans, nn.ModuleList(map(Gauge, found)), familiar)


class Ensemble(nn.Module):
    """It borrows its networks for one prediction, or owns them as what `to_module` returns."""

    bound: Tensor | None
    familiar: Tensor | None
    spans: Sequence[Span]
    output: str | int | None
    noise_names: list[str]
    of_classes: bool
    powers: Tensor | None
    shifts: Tensor | None

    def __init__(
        self,
        members: Networks,
        reader: Likelihood,
        noise: Tensors,
        output: str | int | None,
        doubts: Doubts,
        held: Calibration | None = None,
        bound: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.members, self.reader = members, reader
        self.gauges, self.variance = doubts.gauges, doubts.variance
        vars(self).update(
            spans=doubts.spans,
            output=output,
            noise_names=list(noise),
            of_classes=has_classes(reader) if held is None else held.of_classes,
        )
        buffers = {f"noise{number}": values for number, values in enumerate(noise.values())}
        correction = Correction() if held is None else held.correction(torch.device("cpu"))
        own = {name: x if x is None else x.clone() for name, x in correction._asdict().items()}
        self._buffers.update(bound=bound, familiar=doubts.familiar, **own, **buffers)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        migrations.complete_module(self)

    def read(self, result: Any) -> Tensor:
        return self.reader.read(result if self.output is None else result[self.output])

    def train(self, mode: bool = True) -> "Ensemble":
        """It computes as in evaluation mode, even inside a module that trains."""
        for module in self.modules():
            module.training = is_plain_rnn(module)
            if module.training:
                vars(module)["dropout"] = 0.0
        return self

    def folded(self, group: Sequence[Call], fold: Fold, most_bytes: int | None) -> list[Any]:
        """Fold each batch's outputs over all samples. With `most_bytes`, a few at a time."""
        members, gauges = self.members, iter(self.gauges or ())
        results: list[Any] = [None] * len(group)
        variances = [
            None if self.variance is None else self.variance(*x.args, **x.kwargs) for x in group
        ]
        at_once = [members.at_once(call) for call in group]
        places = [place for place, found in enumerate(at_once) if found is None]
        batches = [group[place] for place in places]

        def take(place: int, stack: Tensor, end: int, doubt: Doubt | None) -> None:
            noise = {
                name: moved(getattr(self, f"noise{i}")[end - len(stack) : end], stack.device)
                for i, name in enumerate(self.noise_names)
            }
            outputs = Outputs(stack, self.reader, noise, doubt, variances[place])
            results[place] = fold(results[place], outputs, group[place])

        for first, end, has_moments in self.spans or [(0, members.count, False)]:
            gauge: Any = next(gauges) if has_moments else None
            for place, found in enumerate(at_once):
                if found is not None:
                    inputs = {name: x[end - 1] for name, x in found[1].items()}
                    doubt = self._doubt(gauge, (found[0][end - 1], inputs), group[place])
                    take(place, found[0][first:end], end, doubt)
            # The last sample runs first, since the others share its doubt.
            last = members.run(end - 1, batches, self.read, gauge.layers if gauge else ())
            doubts = [self._doubt(gauge, x, call) for x, call in zip(last, batches)]  # noqa: B905
            kept = [x.clone() if members.shares_memory and end - first > 1 else x for x, _ in last]
            waiting: list[list[Tensor]] = [[] for _ in places]
            for index in range(first, end if places else first):
                is_last = index == end - 1
                own = kept if is_last else [x for x, _ in members.run(index, batches, self.read)]
                for number, some in enumerate(waiting):
                    some.append(own[number])
                    is_full = most_bytes is not None and some[0].nbytes * len(some) > most_bytes
                    if is_last or is_full or members.shares_memory:
                        take(places[number], _stacked(some), index + 1, doubts[number])
                        some.clear()
        return results

    def _doubt(self, gauge: nn.Module | None, found: Found, call: Call) -> Doubt | None:
        if gauge is None:
            return None
        output, inputs = found
        logits = logits_of(self.reader, output) if has_classes(self.reader) else None
        return gauge(inputs, logits, output.shape[0], call)

    def over(
        self, x: Inputs, y: Tensor | None, batch_size: int | None, fold: Fold, finish: Finish
    ) -> list[Sequence[Tensor]]:
        """Fold each batch's outputs over the samples, and finish it. A loader is read once."""
        members, read, largest = self.members, self.read, [0]
        assert isinstance(members, Borrowed)

        def measuring(so_far: Any, outputs: Outputs, call: Call) -> Any:
            largest[0] = outputs.stack.nbytes + call.bytes() + 1
            return fold(so_far, outputs, call)

        def try_out(call: Call) -> Tensor:
            return members.run(0, [members.readable(call, read)], read)[0][0]

        finished: list[Sequence[Tensor]] = []
        waiting, size = calls(members.original, x, y, batch_size, try_out), 1
        while group := [
            members.paired(members.readable(call, read), self.reader, read)
            for call in itertools.islice(waiting, size)
        ]:
            results = self.folded(group, measuring, STACK_BYTES)
            finished += [[tensor.cpu() for tensor in finish(result)] for result in results]
            size = min(max(GROUP_BYTES // largest[0], 1), GROUP_BATCHES)
        if not finished:
            raise ValueError("x holds no batch to predict")
        return finished

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        (parts,) = self.folded([Call(args, kwargs)], _listing, None)
        reader, bound, correction = self.reader, self.bound, Correction(self.powers, self.shifts)
        stack = _cat([outputs.stack for outputs in parts])
        if self.of_classes:
            each = [summaries.sums_of_classes(outputs, correction) for outputs in parts]
            sums = _sum([x[0] for x in each]), _sum([x[1] for x in each])
            mean, entropy, information = summaries.uncertainty(reader, sums, stack.shape[0])
            found = {"probabilities": mean, "entropy": entropy, "mutual_information": information}
            if bound is not None:
                unscaled = _cat([summaries.probabilities(x, Correction()) for x in parts]).mean(0)
                found["set"] = calibration.classes_within(reader, unscaled, bound)
        else:
            both = _cat([summaries.predictive(outputs) for outputs in parts])
            found = {
                "mean": both[:, 0].mean(0),
                "std": summaries.deviation(reader, both, correction),
            }
            if bound is not None:
                _, found["lower"], found["upper"] = calibration.interval_within(reader, both, bound)
        found["samples"] = stack
        if self.familiar is not None:
            scores = [x.doubt.score for x in parts if x.doubt is not None]
            found["novelty"] = share_below(_sum(scores) / len(scores), self.familiar)
        return found


def _listing(so_far: list[Outputs] | None, outputs: Outputs, _: Call) -> list[Outputs]:
    return [outputs] if so_far is None else [*so_far, outputs]


def _cat(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _sum(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.stack(parts).sum(0)


def with_novelty(fold: Fold, finish: Finish) -> tuple[Fold, Finish]:
    """Return a fold that also gives, last, each row's mean score of novelty, or nothing."""

    def both(so_far: Any, outputs: Outputs, call: Call) -> Any:
        own, doubts = so_far or (None, [])
        is_new = outputs.doubt is not None and not (doubts and doubts[-1] is outputs.doubt)
        return fold(own, outputs, call), doubts + [outputs.doubt] * is_new

    def finish_both(totals: Any) -> Sequence[Tensor]:
        scores = [doubt.score for doubt in totals[1]] or [torch.zeros(0, device="cpu")]
        return *finish(totals[0]), _sum(scores) / len(scores)

    return both, finish_both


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


def log_densities(correction: Correction) -> Fold:
    """Return a fold that gives the logarithm of the sum of the samples' densities of each row."""

    def fold(total: Tensor | None, outputs: Outputs, call: Call) -> Tensor:
        if call.y is None:
            raise ValueError("log_likelihood needs targets: pass y, or batches of (inputs, y)")
        density = summaries.log_densities(outputs, call.y, correction).logsumexp(0)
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
