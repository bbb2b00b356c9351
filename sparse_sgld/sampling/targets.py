"""What the targets are: which likelihood suits them, and whether a model already predicts them."""

import torch
from torch import Tensor, nn

from sparse_sgld._calling.inputs import Call
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld.likelihoods import (
    IGNORED,
    Bernoulli,
    Categorical,
    Gaussian,
    Likelihood,
    shaped_like,
)
from sparse_sgld.posterior.reading import Assumed


def inferred(output: Tensor, targets: Tensor, y: Tensor) -> Likelihood:
    """Return the likelihood for all the `targets`, given one batch's `output` and its `y`."""
    is_binary = bool(((targets == 0) | (targets == 1)).all())
    has_one_each = output.numel() == y.numel()
    if targets.is_floating_point() and not has_one_each:
        raise ValueError(
            f"the targets are real numbers of shape {list(y.shape)}, and the outputs have shape "
            f"{list(output.shape)}. For classes, give integer labels: y.long()."
        )
    if has_one_each and is_binary:
        return Bernoulli()
    if targets.is_floating_point():
        return Gaussian()
    if has_one_each:
        raise ValueError(
            "the targets are integers, but the model has one output for each, and not one for each "
            "class. For a regression give y.float(), and for counts likelihood=Poisson()."
        )
    return Categorical(-1 if output.shape[:-1] == y.shape else 1)


def check_labels(likelihood: Likelihood, output: Tensor, targets: Tensor, call: Call) -> None:
    if isinstance(likelihood, Bernoulli) and not 0 <= targets.min() <= targets.max() <= 1:
        raise ValueError("Bernoulli() needs targets from 0 to 1: for a label of −1, use 0")
    if not isinstance(likelihood, Categorical) or targets.is_floating_point() or output.dim() < 2:
        return
    labels, classes = targets[targets.long() != IGNORED].long(), output.shape[likelihood.dim]
    if not labels.numel() or not 0 <= labels.min() <= labels.max() < classes:
        found = (
            f"run from {int(labels.min())} to {int(labels.max())}" if len(labels) else "are none"
        )
        raise ValueError(
            f"the labels {found}, and the model has {classes} classes: number them from 0 to "
            f"{classes - 1}, or give the model more outputs"
        )
    tokens, y = call.kwargs.get("input_ids"), call.y
    if tokens is None or y is None or tokens.shape != y.shape:
        return
    if ((tokens == y) | (y == IGNORED)).all():
        raise ValueError(
            "the labels are the inputs themselves, as for a language model that shifts them: "
            "pass loss=lambda model, batch: model(**batch).loss"
        )


def reader_of_probabilities(model: nn.Module, output: Tensor) -> Likelihood | None:
    """Return a reader that undoes a final softmax or sigmoid, if the model has one."""
    node = output.grad_fn
    while node is not None and any(x in node.name() for x in ("View", "queeze", "Reshape")):
        node = node.next_functions[0][0]
    if node is None or not node.name().startswith(("Softmax", "Sigmoid")):
        return None
    reader, columns = Assumed(model, is_quiet=True), output.detach().view(len(output), -1)
    if output.dim() > 2 or (node.name().startswith("Sigmoid") and columns.shape[1] > 1):
        raise ValueError(_NEEDS_LOGITS)
    if not torch.allclose(
        reader.probabilities(columns)[:, -columns.shape[1] :], columns, atol=1e-3
    ):
        raise ValueError(_NEEDS_LOGITS)
    return reader


_NEEDS_LOGITS = (
    "the model's outputs are probabilities, and the likelihood reads logits: leave the final "
    "sigmoid or softmax out"
)


def are_predicted(likelihood: Likelihood, pairs: list[tuple[Tensor, Tensor]]) -> bool:
    """Say whether outputs fit their own targets clearly better than those of other rows."""

    def error(output: Tensor, y: Tensor) -> float:
        if isinstance(likelihood, Gaussian):  # whose noise has not been fitted
            mean = likelihood.mean_and_spread(output)[0]
            return float((mean - shaped_like(mean, y)).square().sum())
        return -float(likelihood.log_density(output, y).sum())

    own = sum(error(output, y) for output, y in pairs)
    return own < RECIPE.fitted * sum(error(output, y.roll(len(y) // 2, 0)) for output, y in pairs)
