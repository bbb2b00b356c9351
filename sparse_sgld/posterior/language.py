"""Pairing a language model's outputs with its labels, as its own loss does."""

import inspect
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

if TYPE_CHECKING:
    from .inputs import Call

IGNORED = -100
MOST_TOKENS = 1024  # in a batch that we cut, since each has a logit for the whole vocabulary


def has_token_labels(model: nn.Module, call: "Call") -> bool:
    """Say whether there is a label for each token, which the model could take as `labels`."""
    if not isinstance(y := call.y, Tensor) or y.dim() != 2 or y.is_floating_point():
        return False
    try:
        parameters = inspect.signature(model.forward).parameters
    except (TypeError, ValueError):  # a scripted model may not say
        return False
    return "labels" in parameters or (
        bool(_configs(model)) and any(x.kind == x.VAR_KEYWORD for x in parameters.values())
    )


def _configs(model: nn.Module) -> list[Any]:
    configs = (vars(module).get("config") for module in model.modules())
    return [config for config in configs if hasattr(config, "is_encoder_decoder")]


def for_decoder(model: nn.Module, call: "Call") -> "Call":
    """Give an encoder-decoder its labels, from which it makes its decoder's inputs."""
    if any(name.startswith("decoder_input") for name in call.kwargs):
        return call
    if has_token_labels(model, call) and any(x.is_encoder_decoder for x in _configs(model)):
        return call._replace(kwargs={**call.kwargs, "labels": call.y})
    return call


def may_need_shift(model: nn.Module, call: "Call") -> bool:
    """Targets that were given apart are paired as they are, unless they repeat the tokens."""
    if "labels" in call.kwargs or call.y is None or not has_token_labels(model, call):
        return False
    y, tokens = call.y, call.kwargs.get("input_ids", next(iter(call.args), None))
    are_alike = isinstance(tokens, Tensor) and tokens.shape == y.shape
    return call.has_named_labels or (are_alike and bool(((tokens == y) | (y == IGNORED)).all()))


def shifted(labels: Tensor) -> Tensor:
    """Return the label that each position predicts: the next one."""
    return F.pad(labels[:, 1:], (0, 1), value=IGNORED)


def gain_by_shift(output: Any, labels: Tensor) -> Tensor:
    """Return how much nearer to the model's own loss shifted labels come. NaN cannot tell."""
    named = output if isinstance(output, Mapping) else {}
    loss, logits = named.get("loss"), named.get("logits")
    if loss is None or logits is None or logits.shape[:-1] != labels.shape:
        return torch.tensor(-math.inf, device="cpu")
    as_given, next_ones = (
        F.cross_entropy(logits.flatten(0, 1).float(), y.flatten().long())
        for y in (labels, shifted(labels))
    )
    gain = (as_given - loss.mean()).abs() - (next_ones - loss.mean()).abs()
    return gain.where(gain != 0, math.nan)
