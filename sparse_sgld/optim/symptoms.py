"""What gradients give away: a summed loss, one that collapses, a dead network, and erased rows."""

import math
import warnings
from collections.abc import Iterable

import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._kernels.partial import PartialGradient

from .chain import Chain
from .progress import call_of_sample
from .roles import Kind, Roles

FIRST_STEPS = 10
# The residuals of a mean over a softmax add up to 2 at most, in absolute value. Those of other
# losses are of the size of their targets.
LARGEST_OF_SOFTMAX, LARGEST_OF_OTHERS = 4, 10
WINDOWS, LEAST_IN_WINDOW, MOST_IN_WINDOW = 10, 4, 40
RECOVERY = 1.3  # the loss is judged after this many times the length of the budget's first fall
# It has collapsed if it is this many times its lowest, and back to this share of its first value.
RISE, OF_FIRST = 2.0, 0.25
LOOK_EVERY = 100  # steps between two looks for a dead network, and for erased rows
COLUMNS = 8  # of an embedding's gradient, which show whether a row has data


def mean_residual(params: Iterable[Tensor]) -> Tensor | None:
    """Return the gradient of the model's last bias, by which an optimizer can follow the loss.

    That is a batch's mean residual. Its square is, on average, proportional to the squared error,
    or for classes to the Brier score. A sampled noise rescales it, and it then says nothing.
    """
    gradients = [p.grad for p in params if p.dim() == 1 and p.grad is not None and p.numel()]
    return gradients[-1] if gradients and gradients[-1].layout == torch.strided else None


def _ends_in_bias(roles: Roles) -> bool:
    """A language model often ends in a normalisation and a head that has no bias."""
    tail = [*roles][-2:]
    is_of_norm = any(roles[p].is_scale and p.shape == tail[-1].shape for p in tail)
    return not is_of_norm and tail[-1].dim() == 1 and tail[-1].grad is not None


def is_of_softmax(residual: Tensor) -> bool:
    """Only a softmax's residuals add up to zero."""
    return bool(residual.sum().abs() < 0.01 * residual.abs().sum())


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)


class Symptoms:
    """Each `note_` method is called after a step. Off the CPU, only a few of those calls wait."""

    def __init__(self) -> None:
        self._first_residuals: list[Tensor] = []
        self._squares: list[Tensor] = []
        self._temperature = math.inf  # of the last step
        self._has_data: dict[Tensor, Tensor] = {}  # for each row of each embedding
        self._silent_looks = 0
        self._named: set[Tensor] = set()  # in a warning

    def note_scale(self, steps: int, roles: Roles) -> None:
        """Warn if the first gradients are larger than those of a mean can be."""
        is_due = steps <= FIRST_STEPS and _ends_in_bias(roles)
        if is_due and (bias := mean_residual(roles)) is not None:
            self._first_residuals.append(_shards.whole(bias).to(torch.float32, copy=True))
        if steps != FIRST_STEPS:
            return
        residuals, self._first_residuals = [x.cpu() for x in self._first_residuals], []
        if any(
            x.abs().sum() > LARGEST_OF_SOFTMAX
            if is_of_softmax(x)
            else x.abs().max() > LARGEST_OF_OTHERS
            for x in residuals
        ):
            _warn(
                "the gradients are too large for a loss that is a batch's mean, so the data count "
                'many times over against the prior. Divide a summed loss (reduction="sum") by the '
                "batch size, and standardise a regression's targets. If each row rightly adds up "
                "many labels, give the sampler that loss as likelihood."
            )

    def note_loss(self, chain: Chain, roles: Roles, temperature: float) -> None:
        """Follow the `mean_residual` through the budget's first fall."""
        settings, steps = chain.settings, chain.steps
        end = math.ceil(RECOVERY * settings.density_steps)
        if not settings.falls or settings.fall_step or steps > end:
            return
        stride = -(-end // (WINDOWS * MOST_IN_WINDOW))
        if (steps - 1) % stride == 0 and (bias := mean_residual(roles)) is not None:
            self._squares.append(_shards.local(bias).float().square().sum())
        # Warmth raises the loss too, so a chain that turns warm is judged at once.
        before, self._temperature = self._temperature, temperature
        if steps < end and temperature <= before:
            return
        squares, self._squares = self._squares, []
        # A run that was resumed lacks its first readings.
        is_whole = len(squares) >= max(steps // stride, WINDOWS * LEAST_IN_WINDOW)
        if is_whole and (rise := _collapse([float(x) for x in squares])):
            _warn(
                f"the loss seems to have collapsed as the budget fell to density="
                f"{settings.density}: the last layer's errors are {rise:.0f} times what they "
                "were. Raise density, run for more steps, or keep lr from decaying so early."
            )

    def note_death(self, chain: Chain, roles: Roles) -> None:
        """Warn if, twice in a row, the network errs and yet no gradient reaches its first layer."""
        if chain.steps % LOOK_EVERY:
            return
        matrices = (p for p, role in roles.items() if role.is_matrix and p.grad is not None)
        first, bias = next(matrices, None), mean_residual(roles)
        if first is None or bias is None or first in self._named:
            return
        is_silent = not _has_nonzeros(first.grad) and _has_nonzeros(bias)
        self._silent_looks = self._silent_looks + 1 if is_silent else 0
        if self._silent_looks > 1:
            self._named.add(first)
            _warn(
                f"the network seems dead: no gradient reaches {chain.store.names[first]}, so its "
                "output ignores the input. Lower lr, which means what it does to SGD, or with "
                "betas to Adam. Another optimizer's lr, such as Adadelta's 1.0, does not carry "
                f"over: train with that optimizer, and then call {call_of_sample()}."
            )

    def note_rows(self, chain: Chain, roles: Roles, is_sample: bool) -> None:
        """Warn of an embedding in which rows that have data are left with no active weight."""
        settings, store = chain.settings, chain.store
        has_landed = chain.steps >= settings.fall_step + settings.density_steps
        for table in (p for p, role in roles.items() if role.kind is Kind.EMBEDDING):
            gradient = _shards.local(table.grad)
            if gradient is None or isinstance(gradient, PartialGradient) or table in self._named:
                continue
            if not store.is_sparse(table) or store.is_centered(table):
                continue
            is_used = gradient.narrow_copy(1, 0, min(COLUMNS, table.shape[1])).to_dense().any(1)
            self._has_data[table] = is_used | self._has_data.get(table, is_used).to(is_used)
            if is_sample or (has_landed and chain.steps % LOOK_EVERY == 0):
                is_erased = self._has_data[table] & ~_shards.local(table).any(1)
                if count := int(is_erased.sum()):
                    self._named.add(table)
                    _warn(
                        f"{count:,} rows of {store.names[table]} have data but no active weight, "
                        "so the model cannot tell them apart. Raise density, or give that "
                        "embedding a group with sparse=False."
                    )


def _has_nonzeros(gradient: Tensor | None) -> bool:
    if isinstance(gradient, PartialGradient):
        return any(piece.any() for piece in gradient.pieces)
    return gradient is not None and bool(_shards.whole(gradient).to_dense().any())


def _collapse(squares: list[float]) -> float | None:
    """Return how many times its lowest mean the last window's is, if that is beyond chance."""
    values = torch.tensor(squares, dtype=torch.float64, device="cpu")
    windows = values[len(values) % WINDOWS :].view(WINDOWS, -1)
    means = windows.mean(1)
    relative_variances = windows.var(1) / windows.shape[1] / means**2
    error = (relative_variances[-1] + relative_variances[means.argmin()]).sqrt()
    rise = means[-1] / means.min()
    is_high = means[-1] > OF_FIRST * values[:5].median()
    return float(rise) if is_high and rise > RISE * error.exp() else None
