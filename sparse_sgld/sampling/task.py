"""A copy of the user's model, with its data and its loss, checked before any long work."""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from sparse_sgld._calling import inputs
from sparse_sgld._calling.inputs import Call, Types, cloned
from sparse_sgld._calling.recorder import Recorder
from sparse_sgld._calling.taps import Enough
from sparse_sgld._checks import check_integer
from sparse_sgld._modules import precision_of
from sparse_sgld._spec.params import check_likelihood
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld.likelihoods import Bernoulli, Likelihood, has_classes
from sparse_sgld.posterior.reading import place_of_targets

from . import targets
from .batches import SMALL_BATCH, Batches
from .sources import Stream, bytes_in, rows_in, tensors_in
from .targets import Targets

Loss = Callable[[nn.Module, Any], Tensor]
# The most on which the model is tried, and the result scored.
KEPT_ROWS, KEPT_LABELS, KEPT_BYTES = 1024, 2**12, 2**25


@dataclass
class Task:
    model: nn.Module
    batches: Batches
    likelihood: Likelihood | None  # what the posterior gets
    own_loss: Loss | None
    held_out: Batches | None = None  # rows that are never trained on
    num_data: int = 0
    labels_per_row: float = 1
    kept: list[Any] = field(default_factory=list)  # some of the batches
    targets: Targets | None = None  # None if an own loss has targets that cannot be read
    is_fitted: bool | None = None  # whether the model predicts these rows, if that can be told
    reader: Likelihood = field(default_factory=Likelihood)  # what the loss is
    types: Types = (None, None)  # in which the model takes its inputs
    place: int | None = None  # of the targets, among several further items of a batch
    standardised: Callable[[Tensor], Tensor] = lambda y: y
    loss_scale: float = 1.0  # by which an own loss is multiplied
    dense_bias: Tensor | None = None  # which takes the targets' center
    rows_per_batch: float = 1
    whole: list[Tensor] = field(default_factory=list)  # a pretrained vocabulary's embeddings

    def __post_init__(self) -> None:
        self._arity = inputs.arity(self.model)

    @property
    def trained_likelihood(self) -> Likelihood | None:
        """An own loss cannot train a likelihood's parameters, so those are fitted afterwards."""
        has_some = self.likelihood is not None and any(
            map(Tensor.numel, self.likelihood.parameters())
        )
        return None if self.own_loss is not None and has_some else self.likelihood

    def call(self, batch: Any) -> Call:
        call = inputs.from_batch(batch, *self._arity)
        call = call.labelled(self.place) if call.extras else call
        if not isinstance(call.y, Tensor):
            raise ValueError(
                'a batch has no targets: let each be (inputs, y) or a mapping with "labels", or '
                "pass your own loss. A trained model needs none, with teacher=True."
            )
        return call.cast(*self.types) if any(self.types) else call

    def output(self, call: Call) -> Tensor:
        """The model gets a copy of the inputs, which it may change."""
        args, kwargs = cloned((call.args, call.kwargs))
        return self.reader.read(self.model(*args, **kwargs))

    def outputs_and_targets(self, call: Call) -> tuple[Tensor, Tensor]:
        output, y = self.output(call), call.y
        assert y is not None
        if self.likelihood is None and self.own_loss is None and y.numel() == len(y):
            return output, y.long().flatten()  # the reader of probabilities takes class numbers
        return output, self.standardised(y)

    def loss(self, batch: Any) -> Tensor:
        if self.own_loss is None:
            return self.reader(*self.outputs_and_targets(self.call(batch)))
        batch = Call((batch,), {}).cast(*self.types).args[0] if any(self.types) else batch
        value = self.own_loss(self.model, cloned(batch))
        return value if self.loss_scale == 1 else value * self.loss_scale

    def trial(self) -> Tensor:
        """Return the output for one batch, or where that cannot be read, the loss."""
        if self.targets is None:
            return self.loss(self.kept[0]).detach()
        with torch.no_grad():
            return self.output(self.call(self.kept[0]))

    def mean_loss(self, batches: Iterable[Any]) -> float:
        pairs = [(float(self.loss(batch).detach()), max(rows_in(batch), 1)) for batch in batches]
        return sum(loss * rows for loss, rows in pairs) / sum(rows for _, rows in pairs)

    def recorded_calls(self) -> list[Call]:
        """Return how the loss calls the model, for as many batches as a sample's moments take."""

        def stop(*_: Any) -> None:
            raise Enough

        recorder = Recorder(self.model, self.num_data, math.inf)
        try:
            with self.model.register_forward_pre_hook(stop):
                for batch in self.batches:
                    with suppress(Enough):
                        self.loss(batch)
                    recorder.keep(0)
                    if recorder.is_full or not recorder.calls:
                        break
        finally:
            recorder.stop()
        return list(recorder.calls)

    def training(self, batches: Batches) -> Iterator[Any]:
        """Put all but the frozen parts into training mode, and return endless batches."""
        for part in self.model.train().modules():
            flags = [parameter.requires_grad for parameter in part.parameters()]
            if flags and not any(flags) and part.training:
                part.eval()
        has_norm = any(isinstance(x, _BatchNorm) and x.training for x in self.model.modules())
        return batches.endless(skips_single_rows=has_norm)


def has_targets(model: nn.Module, batch: Any) -> bool:
    call = inputs.from_batch(batch, *inputs.arity(model))
    return call.y is not None or bool(call.extras)


def task_for(
    model: nn.Module,
    batches: Batches,
    first: Any,
    likelihood: Any,
    loss: Loss | None,
    num_data: int | None,
) -> Task:
    """Read the data once, and settle what the user left open."""
    check_likelihood(likelihood)
    if isinstance(loss, nn.modules.loss._Loss) or not (loss is None or callable(loss)):
        raise TypeError(
            "loss must be a function of the model and a batch, such as lambda model, batch: "
            "criterion(model(batch[0]), batch[1])"
        )
    task = Task(model.eval(), batches, copy.deepcopy(likelihood), loss)
    if task.likelihood is not None:
        task.reader = task.likelihood.to(batches.like.device)
    task.labels_per_row, call, output = _labels_per_row(first), *_tried(task, first)
    is_small = sum(p.numel() for p in model.parameters()) <= RECIPE.large_model
    sizes = None
    is_noisy = rows_in(first) * task.labels_per_row < SMALL_BATCH
    if (better := batches.rebatched(first, is_small and is_noisy)) is not None:
        with suppress(Exception):  # a real fault shows again in the user's own batches
            sizes, task.batches = _surveyed(task, better, call, output), better
    sizes = sizes or _surveyed(task, batches, call, output)
    given = None if num_data is None else check_integer("num_data", num_data, 1)
    task.num_data = given or task.batches.num_data(sizes)
    task.rows_per_batch = max(sum(sizes) / len(sizes), 1)
    if call is not None and output is not None:
        _settle_likelihood(task, call, output)
    return task


def _tried(task: Task, batch: Any) -> tuple[Call | None, Tensor | None]:
    """Find the inputs' types and the targets' place. Return any call, and its output."""
    dtype = precision_of(task.model)
    if task.own_loss is not None:
        whole, own_loss = Call((batch,), {}), task.own_loss
        task.types = inputs.types_for(
            whole, dtype, lambda x: own_loss(task.model, cloned(x.args[0]))
        )
        value = task.loss(batch)
        if not (isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad):
            raise ValueError(
                "loss(model, batch) must return one differentiable number, a mean over rows"
            )
    try:
        return _read(task, batch, dtype)
    except Exception:
        if task.own_loss is None or task.trained_likelihood is not task.likelihood:
            raise
        return None, None


@torch.no_grad()
def _read(task: Task, batch: Any, dtype: torch.dtype) -> tuple[Call, Tensor]:
    call = inputs.from_batch(batch, *task._arity)
    if task.own_loss is None:
        task.types = inputs.types_for(call, dtype, task.output)
    if call.extras:
        task.place = place_of_targets(task.reader, task.output(call.cast(*task.types)), call.extras)
        if task.place is None:
            raise ValueError(
                f"a batch has {len(call.extras)} items after the inputs, and it is not clear which "
                "holds the targets. Let each batch be (inputs, y), or pass your own loss."
            )
    if not (output := task.output(call := task.call(batch))).isfinite().all():
        if not all(x.isfinite().all() for x in call.tensors()):
            raise ValueError("the data hold NaN or infinity: drop or impute those values")
        raise ValueError("the model's outputs are not finite: check its weights for NaN")
    return call, output


def _try_other_batches(task: Task, batches: Batches) -> None:
    """Raise unless the model takes these. An own loss may need a batch's rows together."""
    first, is_mixed = batches.first(), isinstance(batches.source, Stream)
    if task.own_loss is not None:
        may_mix = False
        task.loss(first)
    else:
        with torch.no_grad():
            task.output(call := task.call(first))
            may_mix = inputs.rows_are_apart(call, 4, task.output)
    if is_mixed and not may_mix:
        raise ValueError("its rows depend on each other, so they cannot be mixed")


def _surveyed(task: Task, batches: Batches, call: Call | None, output: Tensor | None) -> list[int]:
    """Keep some batches and a summary of all targets, and return the batches' sizes."""
    if batches is not task.batches:
        _try_other_batches(task, batches)
    sizes, size, task.kept = list[int](), 0, []
    if call is not None and output is not None and call.y is not None:
        means = task.reader.mean_and_spread(output)[0]
        width = means.shape[1:].numel() if means.dim() <= 2 else means.shape[-1]
        task.targets = Targets(width if means.numel() == call.y.numel() else None)
    wanted = min(max(KEPT_LABELS / task.labels_per_row, KEPT_ROWS / 16), KEPT_ROWS)
    for batch in batches.checked():
        if sum(sizes[:KEPT_ROWS]) < wanted and len(sizes) < KEPT_ROWS and size < KEPT_BYTES:
            task.kept.append(batch)
            size += bytes_in(batch)
        sizes.append(rows_in(batch))
        if task.targets is not None and (y := task.call(batch).y) is not None:
            task.targets.add(y)
    return sizes


def _labels_per_row(batch: Any) -> float:
    """Return how many classes a row has to tell, such as the tokens of a text."""
    last = tensors_in(batch.get("labels") if isinstance(batch, Mapping) else batch)[-1:]
    return next((y[0].numel() for y in last if y.dim() > 1 and not y.is_floating_point()), 1)


def _settle_likelihood(task: Task, call: Call, output: Tensor) -> None:
    assert task.targets is not None and call.y is not None  # noqa: PT018
    has_labels = task.targets.width is None or task.targets.are_flags
    if isinstance(task.batches.source, Stream) and has_labels and task.targets.are_sorted():
        raise ValueError(
            "most batches hold a single class, and the rows cannot be mixed here, so a chain would "
            "forget each class as it meets the next. Shuffle the rows."
        )
    if task.own_loss is not None:
        # The targets are the loss's own business. They only tell where the classes are.
        with suppress(ValueError):
            found = task.likelihood or targets.inferred(output, task.targets, call.y)
            are_several = isinstance(found, Bernoulli) and output[0].numel() > 1
            if getattr(found, "dim", None) == 1 or are_several:
                task.likelihood = task.likelihood or found
        return
    likelihood = task.likelihood or targets.inferred(output, task.targets, call.y)
    task.likelihood = task.reader = likelihood.to(output.device)
    targets.check_labels(likelihood, output, task.targets, call)
    run = functools.partial(task.output, call)
    if has_classes(likelihood) and (reader := targets.reader_of_probabilities(task.model, run)):
        task.likelihood, task.reader = None, reader
    with torch.no_grad():
        pairs = [task.outputs_and_targets(task.call(batch)) for batch in task.kept]
        task.is_fitted = targets.are_predicted(task.reader, pairs)


def refuse_ways_back(task: Task, original: nn.Module) -> None:
    """Refuse a loss or a model that reaches the user's own weights, and not only the copy's."""
    theirs = {name: p for name, p in original.named_parameters() if p.requires_grad}
    found = torch.autograd.grad(task.loss(task.kept[0]), [*theirs.values()], allow_unused=True)
    if names := [name for name, x in zip(theirs, found, strict=True) if x is not None]:
        raise ValueError(
            f"sample trains a copy of the model, but the loss reaches the original's {names[0]}. "
            "In loss(model, batch), use the model that is passed in, and run a teacher under "
            "torch.no_grad()."
        )
