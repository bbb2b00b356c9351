"""Recording what a model and its blocks give, and reading that whatever the loss is."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from sparse_sgld._calling import taps
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld.likelihoods import Categorical, Likelihood, has_classes
from sparse_sgld.posterior.reading import Assumed, logits_of
from sparse_sgld.sampling.task import Task


def prediction_in(result: Any) -> Tensor | None:
    """Return a result's logits, or else its first real tensor that is not a loss."""
    if isinstance(result, Mapping):
        result = [result.get("logits"), *result.values()]
    tensors = (x for x in tree_leaves(result) if isinstance(x, Tensor))
    return next((x for x in tensors if x.dim() and x.is_floating_point()), None)


@contextmanager
def recorded(model: nn.Module, names: Iterable[str]) -> Iterator[dict[str, list[Tensor]]]:
    """Give the predictions of these modules, for each of their calls in the block."""
    found = defaultdict[str, list[Tensor]](list)

    def recording(name: str) -> Any:
        def hook(_: nn.Module, __: Any, result: Any) -> None:
            if (output := prediction_in(result)) is not None:
                found[name].append(output.clone() if name else output)  # it may be overwritten

        return hook

    with taps.hooked(model, names, recording):
        yield found


class Reading:
    """Whether a task's outputs are classes, and which of its positions are padding."""

    def __init__(self, task: Task) -> None:
        reader: Likelihood | None = task.reader
        if not has_classes(reader):
            has_labels = task.targets is not None and task.targets.width is None
            # A model of transformers ends in logits, unless it is a bare body.
            is_named = getattr(task.model, "base_model", task.model) is not task.model
            is_unknown = task.likelihood is None and (
                has_labels or (is_named and task.targets is None)
            )
            reader = Categorical() if is_named else Assumed(task.model, is_quiet=True)
            reader = reader if is_unknown else None
        self._reader, self.has_classes = reader, reader is not None

    def logits(self, output: Tensor) -> Tensor | None:
        """Return them with two or more classes last, or None for a regression."""
        if self._reader is None:
            return None
        logits = logits_of(self._reader, output)
        return logits if logits.shape[-1] > 1 else torch.cat([torch.zeros_like(logits), logits], -1)

    @staticmethod
    def real_tokens(batch: Any, output: Tensor) -> Tensor | None:
        """Return which of an output's positions are no padding, if the batch says so."""
        named = batch[0] if isinstance(batch, tuple | list) else batch
        mask = named.get("attention_mask") if isinstance(named, Mapping) else None
        if isinstance(mask, Tensor) and output.dim() == 3 and mask.shape == output.shape[:2]:
            return mask != 0
        return None


def pull_towards(logits: Tensor, wanted: Tensor, weights: Tensor | float) -> Tensor:
    """Return a number with the gradient of the cross-entropy to the `wanted` probabilities.

    Both are softened. With a large vocabulary, this takes far less than the entropy itself would.
    """
    with torch.no_grad():
        slopes = (logits / RECIPE.teacher_temperature).softmax(-1).sub_(wanted).mul_(weights)
    return torch.dot(logits.flatten(), slopes.flatten())


def relative_error(own: Tensor, wanted: Tensor, is_real: Tensor | None = None) -> Tensor:
    """Return a mean squared error over the variance. A token that is large counts no more."""
    own, wanted = (
        x.float().flatten(2 if x.dim() == 3 else 1) if x.dim() > 1 else x.float()[:, None]
        for x in (own, wanted)
    )
    sizes = (wanted - wanted.mean()).square().mean(-1)
    sizes = (sizes + sizes.median() if own.dim() == 3 else 2 * sizes.mean()) / 2
    each = (own - wanted).square().mean(-1) / sizes.clamp(min=1e-12)
    return each.mean() if is_real is None else (each * is_real).sum() / is_real.sum()
