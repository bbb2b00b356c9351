"""Losses that also tell `Posterior` how to read a model's outputs.

`likelihood(model(x), y)` is a batch's mean negative log-likelihood. A point is a row of the batch:
its labels, tokens or pixels add up, so `num_data` is always the number of rows.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._checks import check_flag, check_integer, check_number

__all__ = ["Bernoulli", "Categorical", "Gaussian", "Likelihood", "Poisson", "StudentT"]

IGNORED = -100  # the label that counts in no loss, as in torch
Power = Tensor | float  # a tensor may have one for each output
_IS_NOISE = "is_gaussian_noise"
_SEQUENCES = tuple, list  # torch 2.6 cannot trace a union of types


class Likelihood(nn.Module):
    """The base of all likelihoods. To make your own, subclass it and write `log_density`.

    That is enough for the loss, and for a posterior's `predict` and `log_likelihood`. For classes,
    add `probabilities`. For intervals of a new observation, add `mean_and_spread` and `cdf`. Give
    it to the sampler, and its parameters are sampled and kept too. A file holds no code, so pass
    your likelihood to `Posterior.load` too.

    Examples:
        >>> class Laplace(likelihoods.Likelihood):
        ...     def log_density(self, output, y):
        ...         return torch.distributions.Laplace(output[:, 0], 1.0).log_prob(y)
        >>> Laplace()(torch.zeros(5, 1), torch.zeros(5))
        tensor(0.6931)
    """

    counts = (
        False  # whether the targets are whole numbers from 0, as the ends of intervals then are
    )

    def forward(self, output: Any, y: Tensor) -> Tensor:
        """Return the loss: the mean over rows of the negative log density."""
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
        elif isinstance(output, _SEQUENCES) and output:
            output = output[0]
        if not isinstance(output, Tensor):
            raise TypeError(
                "the model must return a tensor, a tuple that starts with one, or a mapping with "
                '"logits". For other outputs, wrap the model in a module that picks one.'
            )
        return output

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        """Return the log density of each row."""
        raise NotImplementedError(f"{type(self).__name__} must define log_density(output, y)")

    def tempered_log_density(self, output: Tensor, y: Tensor, power: Power) -> Tensor:
        """Return that of the density to a `power`, normalised. Below 1 it is less sure."""
        return self.log_density(output if is_one(power) else power * widened(output), y)

    def probabilities(self, output: Tensor) -> Tensor:
        """Return the classes' probabilities, along the last dimension."""
        raise TypeError(f"{self} has no classes: use predict or predict_interval")

    def tempered_probabilities(self, output: Tensor, power: Power) -> Tensor:
        """Return those that go with `tempered_log_density`."""
        return self.probabilities(output if is_one(power) else power * widened(output))

    def entropy(self, probabilities: Tensor) -> Tensor:
        """Return the entropy of what `probabilities` returns, in nats."""
        return _entropy_terms(probabilities).sum(-1)

    def mean_and_spread(self, output: Tensor) -> tuple[Tensor, Tensor]:
        """Return each target's mean, and its standard deviation or another scale of its noise."""
        return widened(output), torch.zeros_like(widened(output))

    def cdf(self, y: Tensor, mean: Tensor, spread: Tensor) -> Tensor:
        """Return the probability of `y` or less. It must not read this module's parameters."""
        raise NotImplementedError(f"{type(self).__name__} does not define cdf")


class Categorical(Likelihood):
    """One class of several, from logits along `dim`: 1 for images, −1 for tokens.

    Labels are whole numbers, shaped like the logits without `dim`. Those of −100 are ignored.
    Labels that are shaped like the logits are each class's share, as one-hot and soft labels are.

    Args:
        dim: The dimension of the classes.

    Examples:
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
        logarithms = self._checked(output).log_softmax(self.dim).movedim(self.dim, -1)
        if y.shape == output.shape:  # one-hot or soft labels
            shares = y.movedim(self.dim, -1).to(logarithms.dtype)
            return _by_row((shares * logarithms.clamp(min=-1e30)).sum(-1))
        if y.dim() == output.dim() and y.shape[self.dim] == 1:
            y = y.squeeze(self.dim)
        is_fraction = y.is_floating_point() and y.is_cpu and bool((y != y.round()).any())
        if is_fraction or y.shape != logarithms.shape[:-1]:
            raise ValueError(
                f"{self} needs integer labels shaped like the logits {list(output.shape)} without "
                f"their classes, and got {y.dtype} of shape {list(y.shape)}: check dim"
            )
        losses = F.nll_loss(logarithms.flatten(0, -2), y.long().flatten(), reduction="none")
        return -_by_row(losses.view(y.shape))

    def probabilities(self, output: Tensor) -> Tensor:
        return self._checked(output).softmax(self.dim)

    def entropy(self, probabilities: Tensor) -> Tensor:
        return _entropy_terms(probabilities).sum(self.dim)


class Bernoulli(Likelihood):
    """A yes or a no for each logit, so any number of labels at once.

    Examples:
        >>> likelihoods.Bernoulli()(torch.zeros(5), torch.ones(5))
        tensor(0.6931)
    """

    dim = None  # no dimension holds classes

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        logits = widened(output)
        return -_by_row(
            F.binary_cross_entropy_with_logits(logits, shaped_like(logits, y), reduction="none")
        )

    def probabilities(self, output: Tensor) -> Tensor:
        return widened(output).sigmoid()

    def entropy(self, probabilities: Tensor) -> Tensor:
        return _entropy_terms(probabilities) + _entropy_terms(1 - probabilities)


class _OfRegression(Likelihood):
    """Marks its parameters, by which a sampler that is given only tensors knows a regression.

    Each of these three methods may put a new tensor in a parameter's place.
    """

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        self._mark()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._mark()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(fn, recurse)._mark()

    def _mark(self) -> Self:
        for parameter in self.parameters(recurse=False):
            setattr(parameter, _IS_NOISE, True)
        return self


class Gaussian(_OfRegression):
    """Real targets, around the model's output.

    The noise's standard deviation is exp(`log_std`), a parameter that starts at 0: give the
    sampler this `likelihood`, and standardise the targets. With `heteroscedastic` the model gives
    that logarithm for each target, as a pair (mean, log_std) or along a last dimension of 2.

    Args:
        heteroscedastic: Whether the model predicts the noise too.
        targets: How many targets a row has, if each is to have its own noise.

    Examples:
        >>> likelihoods.Gaussian()(torch.zeros(5), torch.zeros(5)).detach()
        tensor(0.9189)
    """

    def __init__(self, heteroscedastic: bool = False, targets: int = 1) -> None:
        super().__init__()
        self.heteroscedastic = check_flag("heteroscedastic", heteroscedastic)
        # Where the model gives the noise, an empty parameter still tells `auto` that there is some.
        shape = (0,) if heteroscedastic else (targets,) * (check_integer("targets", targets, 1) > 1)
        self.log_std = nn.Parameter(torch.zeros(shape), requires_grad=not heteroscedastic)

    def arguments(self) -> dict[str, Any]:
        several = {"targets": len(self.log_std)} if self.log_std.numel() > 1 else {}
        return {"heteroscedastic": self.heteroscedastic, **several}

    def read(self, output: Any) -> Tensor:
        if self.heteroscedastic and isinstance(output, _SEQUENCES) and len(output) == 2:
            return torch.stack(list(output), -1)
        return super().read(output)

    def mean_and_log_std(self, output: Tensor) -> tuple[Tensor, Tensor]:
        output = widened(output)
        if not self.heteroscedastic:
            log_std = self.log_std.to(output)
            is_whole_row = log_std.dim() and len(log_std) == output.shape[1:].numel()
            return output, (log_std.view(output.shape[1:]) if is_whole_row else log_std).expand_as(
                output
            )
        if output.dim() < 2 or output.shape[-1] != 2:
            raise ValueError(
                f"{self} needs a mean and a log standard deviation, as a pair or along a last "
                f"dimension of 2, and got shape {list(output.shape)}"
            )
        return output[..., 0], output[..., 1]

    def mean_and_spread(self, output: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_std = self.mean_and_log_std(output)
        return mean, log_std.exp()

    def cdf(self, y: Tensor, mean: Tensor, spread: Tensor) -> Tensor:
        return torch.special.ndtr((y - mean) / spread)

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        return self.tempered_log_density(output, y, 1)

    def tempered_log_density(self, output: Tensor, y: Tensor, power: Power) -> Tensor:
        mean, log_std = self.mean_and_log_std(output)
        log_std = log_std if is_one(power) else log_std - _log(power) / 2
        z = (shaped_like(mean, y) - mean) * log_std.neg().exp()
        return _by_row(self._standard_log_density(z) - log_std)

    def _standard_log_density(self, z: Tensor) -> Tensor:
        return -0.5 * z * z - 0.5 * math.log(2 * math.pi)


class StudentT(Gaussian):
    """Real targets with heavy tails, so that a few outliers do not decide the fit.

    It is used as `Gaussian` is. Here exp(`log_std`) is the distribution's scale.

    Args:
        df: The degrees of freedom. The fewer, the heavier the tails.
        heteroscedastic: Whether the model predicts the scale too.
        targets: How many targets a row has, if each is to have its own scale.

    Examples:
        >>> likelihoods.StudentT(df=4)(torch.zeros(5), torch.zeros(5)).detach()
        tensor(0.9808)
    """

    def __init__(self, df: float = 4.0, heteroscedastic: bool = False, targets: int = 1) -> None:
        super().__init__(heteroscedastic, targets)
        self.df = check_number("df", df, "(0, inf)")

    def arguments(self) -> dict[str, Any]:
        return {"df": self.df, **super().arguments()}

    def _standard_log_density(self, z: Tensor) -> Tensor:
        half = (self.df + 1) / 2
        constant = math.lgamma(half) - math.lgamma(half - 0.5) - math.log(self.df * math.pi) / 2
        return constant - half * (z * z / self.df).log1p()

    def cdf(self, y: Tensor, mean: Tensor, spread: Tensor) -> Tensor:
        from scipy.special import stdtr

        z = (y - mean) / spread
        return torch.as_tensor(stdtr(self.df, z.detach().cpu().numpy())).to(z)


class Poisson(_OfRegression):
    """Counts. The model's output is the logarithm of their mean.

    Give it to the sampler as `likelihood`, which then knows to run at temperature 1.

    Examples:
        >>> likelihoods.Poisson()(torch.zeros(5), torch.ones(5))
        tensor(1.)
    """

    counts = True

    def __init__(self) -> None:
        super().__init__()
        self.empty = nn.Parameter(torch.zeros(0), requires_grad=False)

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        log_mean = widened(output)
        y = shaped_like(log_mean, y)
        if y.is_cpu and ((y < 0) | (y != y.round())).any():  # on a GPU, looking would wait for it
            raise ValueError("Poisson() needs counts, from 0 up: do not standardise the targets")
        return _by_row(y * log_mean - log_mean.exp() - (y + 1).lgamma())

    def tempered_log_density(self, output: Tensor, y: Tensor, power: Power) -> Tensor:
        """This is the double Poisson distribution of Efron (1986), which is nearly normalised."""
        density = self.log_density(output, y)
        if is_one(power):
            return density
        y = shaped_like(widened(output), y)
        best = _by_row((1 - power) * (y.xlogy(y) - y - (y + 1).lgamma()) + _log(power) / 2)
        return power * density + best

    def mean_and_spread(self, output: Tensor) -> tuple[Tensor, Tensor]:
        return widened(output).exp(), (widened(output) / 2).exp()

    def cdf(self, y: Tensor, mean: Tensor, spread: Tensor) -> Tensor:
        return torch.special.gammaincc(y.floor().clamp(min=0) + 1, mean) * (y >= 0)


def defines(likelihood: Likelihood | None, method: str, beyond: type = Likelihood) -> bool:
    """Say whether a likelihood has a method of its own, in place of that of the class `beyond`."""
    inherited = getattr(beyond, method, None)
    return likelihood is not None and getattr(type(likelihood), method, None) is not inherited


def has_classes(likelihood: Likelihood | None) -> bool:
    return defines(likelihood, "probabilities")


def has_noise(likelihood: Likelihood | None) -> bool:
    return defines(likelihood, "cdf")


def has_scale(likelihood: Likelihood) -> bool:
    """Say whether tempering gives another distribution of the same kind."""
    is_tempered = defines(likelihood, "tempered_log_density") and not likelihood.counts
    return has_classes(likelihood) or is_tempered


def is_noise(parameter: Tensor) -> bool:
    """Say whether a parameter is that of a regression's likelihood."""
    return getattr(parameter, _IS_NOISE, False)


def widened(outputs: Tensor) -> Tensor:
    return outputs.to(torch.promote_types(outputs.dtype, torch.float32))


def is_one(power: Power) -> bool:
    """A tensor's value is not looked at, which a compiler could not follow."""
    return not isinstance(power, Tensor) and power == 1


def _log(power: Power) -> Power:
    return power.log() if isinstance(power, Tensor) else math.log(power)


def _entropy_terms(p: Tensor) -> Tensor:
    return -torch.xlogy(p, p)  # older releases of torch lack special.entr on MPS


def _by_row(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1) if values.dim() > 1 else values


def shaped_like(output: Tensor, y: Tensor) -> Tensor:
    """Return the targets in the output's shape. Broadcasting would pair each with every row."""
    if y.squeeze().shape != output.squeeze().shape or y.shape[:1] != output.shape[:1]:
        raise ValueError(
            f"the targets have shape {list(y.shape)} and the outputs {list(output.shape)}: give "
            "one target for each output"
        )
    return y.reshape(output.shape).to(output.dtype)
