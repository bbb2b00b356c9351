"""Losses that also tell `Posterior` how to read a model's outputs.

`likelihood(model(x), y)` is a batch's mean negative log-likelihood. A point is a row of the batch:
its labels, tokens or pixels add up, so `num_data` is always the number of rows.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._checks import check_flag, check_integer

__all__ = ["Bernoulli", "Categorical", "Gaussian"]

_IS_NOISE = "is_gaussian_noise"  # the attribute by which `SparseSGLD.auto` knows a regression


class Likelihood(nn.Module):
    """What `Posterior` and `InputSchedule` need of a loss. CONTRIBUTING.md says how to add one."""

    def forward(self, output: Any, y: Tensor) -> Tensor:
        return -self.log_density(self.read(output), y).mean()

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.arguments().items())

    def arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, for a posterior's file."""
        return {}

    def read(self, output: Any) -> Tensor:
        """Return the prediction: the output itself, its "logits", or the first of a tuple."""
        if isinstance(output, Mapping):
            output = output.get("logits")
        elif isinstance(output, tuple | list) and output:
            output = output[0]
        if not isinstance(output, Tensor):
            raise TypeError(
                "the model must return a tensor, a tuple that starts with one, or a mapping with "
                '"logits". For other outputs, wrap the model in a module that picks one.'
            )
        return output

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        """Return the log density of each row."""
        raise NotImplementedError

    def tempered_log_density(self, output: Tensor, y: Tensor, power: float) -> Tensor:
        """Return that of the density to a `power`, normalised. Below 1 it is less sure."""
        return self.log_density(power * output, y)

    def probabilities(self, output: Tensor) -> Tensor:
        raise TypeError(f"{self} has no classes: use predict or predict_interval")

    def entropy(self, probabilities: Tensor) -> Tensor:
        raise NotImplementedError


class Categorical(Likelihood):
    """One class of several, from logits along `dim`: 1 for images, −1 for tokens.

    Labels are whole numbers, shaped like the logits without `dim`. Those of −100 are ignored.

    Args:
        dim: The dimension of the classes.

    Example:
        >>> likelihoods.Categorical()(torch.zeros(5, 2), torch.ones(5).long())
        tensor(0.6931)
    """

    def __init__(self, dim: int = -1) -> None:
        super().__init__()
        self.dim = check_integer("dim", dim, -64)

    def arguments(self) -> dict[str, Any]:
        return {"dim": self.dim}

    def _checked(self, logits: Tensor) -> Tensor:
        if not (0 < self.dim < logits.dim() or -logits.dim() < self.dim < 0):
            raise ValueError(
                f"{self} needs logits with the batch first and the classes along dim, and got "
                f"shape {list(logits.shape)}. For a single logit use Bernoulli()."
            )
        if logits.shape[self.dim] == 1:
            raise ValueError(f"{self} got a single class: check dim, or use Bernoulli()")
        return widened(logits)

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        logits = self._checked(output).movedim(self.dim, 1)
        if y.is_floating_point() or y.shape != logits.shape[:1] + logits.shape[2:]:
            raise ValueError(
                f"{self} needs integer labels shaped like the logits {list(output.shape)} without "
                f"their classes, and got {y.dtype} of shape {list(y.shape)}: check dim"
            )
        return -_by_row(F.cross_entropy(logits, y.long(), reduction="none"))

    def probabilities(self, output: Tensor) -> Tensor:
        return self._checked(output).softmax(self.dim)

    def entropy(self, probabilities: Tensor) -> Tensor:
        return _entropy_terms(probabilities).sum(self.dim)


class Bernoulli(Likelihood):
    """A yes or a no for each logit, so any number of labels at once.

    Example:
        >>> likelihoods.Bernoulli()(torch.zeros(5), torch.ones(5))
        tensor(0.6931)
    """

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        logits = widened(output)
        return -_by_row(
            F.binary_cross_entropy_with_logits(logits, _like(logits, y), reduction="none")
        )

    def probabilities(self, output: Tensor) -> Tensor:
        return widened(output).sigmoid()

    def entropy(self, probabilities: Tensor) -> Tensor:
        return _entropy_terms(probabilities) + _entropy_terms(1 - probabilities)


class Gaussian(Likelihood):
    """Real targets, around the model's output.

    The noise's standard deviation is exp(`log_std`), a parameter that starts at 0: give it to the
    sampler with the model's, and standardise the targets. With `heteroscedastic` the model gives
    that logarithm for each target, as a pair (mean, log_std) or along a last dimension of 2.

    Args:
        heteroscedastic: Whether the model predicts the noise too.

    Example:
        >>> likelihoods.Gaussian()(torch.zeros(5), torch.zeros(5)).detach()
        tensor(0.9189)
    """

    def __init__(self, heteroscedastic: bool = False) -> None:
        super().__init__()
        self.heteroscedastic = check_flag("heteroscedastic", heteroscedastic)
        # Where the model gives the noise, an empty parameter still tells `auto` that there is some.
        shape = (0,) if heteroscedastic else ()
        self.log_std = nn.Parameter(torch.zeros(shape), requires_grad=not heteroscedastic)
        setattr(self.log_std, _IS_NOISE, True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # a deep copy of a parameter loses its attributes
        setattr(self.log_std, _IS_NOISE, True)

    def arguments(self) -> dict[str, Any]:
        return {"heteroscedastic": self.heteroscedastic}

    def read(self, output: Any) -> Tensor:
        if self.heteroscedastic and isinstance(output, tuple | list) and len(output) == 2:
            return torch.stack(list(output), -1)
        return super().read(output)

    def mean_and_log_std(self, output: Tensor) -> tuple[Tensor, Tensor]:
        output = widened(output)
        if not self.heteroscedastic:
            return output, self.log_std.to(output).expand_as(output)
        if output.dim() < 2 or output.shape[-1] != 2:
            raise ValueError(
                f"{self} needs a mean and a log standard deviation, as a pair or along a last "
                f"dimension of 2, and got shape {list(output.shape)}"
            )
        return output[..., 0], output[..., 1]

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        return self.tempered_log_density(output, y, 1)

    def tempered_log_density(self, output: Tensor, y: Tensor, power: float) -> Tensor:
        mean, log_std = self.mean_and_log_std(output)
        log_std = log_std if power == 1 else log_std - math.log(power) / 2
        z = (_like(mean, y) - mean) * log_std.neg().exp()
        return -_by_row(0.5 * z * z + log_std + 0.5 * math.log(2 * math.pi))


def is_noise(parameter: Tensor) -> bool:
    """Say whether a parameter is a `Gaussian`'s."""
    return getattr(parameter, _IS_NOISE, False)


def widened(outputs: Tensor) -> Tensor:
    return outputs.to(torch.promote_types(outputs.dtype, torch.float32))


def _entropy_terms(p: Tensor) -> Tensor:
    return -torch.xlogy(p, p)  # older releases of torch lack special.entr on MPS


def _by_row(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1) if values.dim() > 1 else values


def _like(output: Tensor, y: Tensor) -> Tensor:
    """Return the targets in the output's shape. Broadcasting would pair each with every row."""
    if y.squeeze().shape != output.squeeze().shape or y.shape[:1] != output.shape[:1]:
        raise ValueError(
            f"the targets have shape {list(y.shape)} and the outputs {list(output.shape)}: give "
            "one target for each output"
        )
    return y.reshape(output.shape).to(output.dtype)
