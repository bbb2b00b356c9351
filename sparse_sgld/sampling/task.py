"""A copy of the user's model, with its data and its loss, checked before any long work."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from sparse_sgld._calling.inputs import Call, arity, from_batch
from sparse_sgld._calling.recorder import Recorder
from sparse_sgld._modules import fails, precision_of
from sparse_sgld._spec.params import check_likelihood
from sparse_sgld.likelihoods import Gaussian, Likelihood, has_classes

from . import targets
from .batches import Batches, rows_in, tensors_in
from .scaling import Scaling, scaling_for

Loss = Callable[[nn.Module, Any], Tensor]
ENOUGH_ROWS = 512  # to tell whether the model is trained on them


@dataclass
class Task:
    model: nn.Module
    batches: Batches
    likelihood: Likelihood | None  # what the posterior gets
    own_loss: Loss | None
    num_data: int = field(init=False)
    labels_per_row: float = field(init=False)
    is_fitted: bool | None = None  # whether the model predicts these rows, if that can be told
    reader: Likelihood = field(default_factory=Likelihood)  # what the loss is
    scaling: Scaling | None = None
    recorder: Recorder | None = None
    narrows: bool = False  # whether the model refuses inputs of another precision than its own

    def __post_init__(self) -> None:
        self._arity, self._dtype = arity(self.model), precision_of(self.model)

    def call(self, batch: Any) -> Call:
        call = from_batch(batch, *self._arity)
        if not isinstance(call.y, Tensor):
            raise ValueError(
                'a batch has no targets: let each be (inputs, y) or a mapping with "labels", or '
                "pass your own loss"
            )
        return call.in_dtype(self._dtype) if self.narrows else call

    def outputs_and_targets(self, call: Call) -> tuple[Tensor, Tensor]:
        output, y = self.reader.read(self.model(*call.args, **call.kwargs)), call.y
        assert y is not None
        if self.likelihood is None:  # the reader takes a class's number for each row
            return output, y.long().flatten()
        return output, y if self.scaling is None else self.scaling.standardised(y)

    def loss(self, batch: Any) -> Tensor:
        if self.own_loss is not None:
            if self.narrows:
                batch = Call((batch,), {}).in_dtype(self._dtype).args[0]
            return self.own_loss(self.model, batch)
        return self.reader(*self.outputs_and_targets(self.call(batch)))

    def training(self, batches: Batches) -> Iterator[Any]:
        """Put all but frozen BatchNorm into training mode, and return endless batches."""
        norms = [layer for layer in self.model.train().modules() if isinstance(layer, _BatchNorm)]
        for norm in norms:
            norm.train(not norm.affine or norm.weight.requires_grad)
        return batches.endless(skips_single_rows=any(norm.training for norm in norms))


def task_for(
    model: nn.Module, batches: Batches, likelihood: Any, loss: Loss | None, num_data: int | None
) -> Task:
    """Read the data once, and settle what the user left open."""
    check_likelihood(likelihood)
    task = Task(model.eval(), batches, copy.deepcopy(likelihood), loss)
    sizes, first, every = list[int](), list[Any](), []
    for batch in batches.checked():
        first += [batch] if sum(sizes[:ENOUGH_ROWS]) < ENOUGH_ROWS else []
        sizes.append(rows_in(batch))
        if loss is None and (y := task.call(batch).y) is not None:
            every.append(y.flatten().cpu())
    task.num_data = batches.num_data(num_data, sizes)
    task.labels_per_row = _labels_per_row(first[0])
    if any(x.is_floating_point() and x.dtype != precision_of(model) for x in tensors_in(first[0])):
        task.narrows = _is_refused(task, first[0])
    if loss is None:
        _settle_likelihood(task, [task.call(batch) for batch in first], every)
    else:
        _check_own_loss(task, first[0])
    return task


@torch.no_grad()
def _is_refused(task: Task, batch: Any) -> bool:
    if task.own_loss is not None:
        return fails(lambda: task.loss(batch))
    call = task.call(batch)
    return fails(lambda: task.model(*call.args, **call.kwargs))


def _labels_per_row(batch: Any) -> float:
    """Return how many classes a row has to tell, such as the tokens of a text."""
    last = tensors_in(batch.get("labels") if isinstance(batch, Mapping) else batch)[-1:]
    return next((y[0].numel() for y in last if y.dim() > 1 and not y.is_floating_point()), 1)


def _check_own_loss(task: Task, batch: Any) -> None:
    if task.likelihood is not None and any(p.numel() for p in task.likelihood.parameters()):
        raise ValueError(
            "your own loss cannot train the parameters of this likelihood: leave one of the two out"
        )
    if isinstance(task.own_loss, nn.modules.loss._Loss) or not callable(task.own_loss):
        raise TypeError(
            "loss must be a function of the model and a batch, such as lambda model, batch: "
            "criterion(model(batch[0]), batch[1])"
        )
    value = task.loss(batch)
    if not (isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad):
        raise ValueError(
            "loss(model, batch) must return one differentiable number, a mean over rows"
        )


def _settle_likelihood(task: Task, calls: list[Call], by_batch: list[Tensor]) -> None:
    model, call, every = task.model, calls[0], torch.cat(by_batch)
    output = (task.likelihood or task.reader).read(model(*call.args, **call.kwargs))
    assert call.y is not None
    if not output.isfinite().all():
        raise ValueError("the model's outputs are not finite: check its weights for NaN")
    likelihood = task.likelihood or targets.inferred(output, every, call.y)
    task.likelihood = task.reader = likelihood.to(output.device)
    targets.check_labels(likelihood, output, every, call)
    if has_classes(likelihood):
        _warn_if_sorted(by_batch, every)
        if reader := targets.reader_of_probabilities(model, output):
            task.likelihood, task.reader = None, reader
    with torch.no_grad():
        pairs = [task.outputs_and_targets(each) for each in calls]
        task.is_fitted = targets.are_predicted(task.reader, pairs)
    if isinstance(likelihood, Gaussian):
        task.scaling = scaling_for(model, likelihood, call, every)
        if task.scaling is not None:
            task.scaling.unfold(task.is_fitted)


def _warn_if_sorted(by_batch: list[Tensor], every: Tensor) -> None:
    commonest = float(every.unique(return_counts=True)[1].max()) / len(every)
    are_pure = [bool((y == y[0]).all()) for y in by_batch if commonest ** (len(y) - 1) < 0.05]
    if len(are_pure) > 1 and 2 * sum(are_pure) > len(are_pure):
        warnings.warn(
            "most batches hold a single class, so the rows seem to be sorted, and a chain would "
            "forget each class as it meets the next. Give the loader shuffle=True.",
            RuntimeWarning,
            stacklevel=5,
        )
