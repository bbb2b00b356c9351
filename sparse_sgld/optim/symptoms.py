"""What gradients give away: a summed loss, a dead network, and erased rows."""

import warnings

from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._checks import call_of_sample
from sparse_sgld._kernels.partial import PartialGradient
from sparse_sgld._plan.plan import Keep, LrSource
from sparse_sgld._plan.warming import is_of_softmax, mean_residual
from sparse_sgld._spec.tensors import head_of

from .run import Run

FIRST_STEPS = 10
# The residuals of a mean over a softmax add up to 2 at most, in absolute value. Those of other
# losses are of the size of their targets.
LARGEST_OF_SOFTMAX, LARGEST_OF_OTHERS = 4, 10
LOOK_EVERY = 100  # steps between two looks for a dead network, and for erased rows
COLUMNS = 8  # of an embedding's gradient, which show whether a row has data


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=4)


class Symptoms:
    """`note` is called after each step. Off the CPU, only a few of those calls wait."""

    def __init__(self) -> None:
        self._first_residuals: list[Tensor] = []
        self._has_data: dict[Tensor, Tensor] = {}  # for each row of each embedding
        self._silent_looks = 0
        self._named: set[Tensor] = set()  # in a warning

    def note(self, run: Run) -> None:
        if run.chain.steps <= FIRST_STEPS:
            self._note_scale(run)
        if run.chain.steps % LOOK_EVERY == 0:
            self._note_death(run)
        self._note_rows(run)

    def _note_scale(self, run: Run) -> None:
        """Warn if the first gradients are larger than those of a mean can be."""
        # The paper's settings are also used on log densities of any scale.
        if run.likelihood is not None or run.is_regression or run.plan.lr_source is LrSource.GROUPS:
            return
        head = head_of(run.chain.specs)
        if not head.is_normalised and (residual := mean_residual(head.bias)) is not None:
            self._first_residuals.append(residual)
        if run.chain.steps != FIRST_STEPS:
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

    def _note_death(self, run: Run) -> None:
        """Warn if, twice in a row, the network errs and yet no gradient reaches its first layer."""
        chain, specs = run.chain, run.chain.specs
        matrices = (p for p, spec in specs.items() if spec.is_matrix and p.grad is not None)
        first, bias = next(matrices, None), mean_residual(head_of(specs).bias)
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

    def _note_rows(self, run: Run) -> None:
        """Warn of an embedding in which rows that have data are left with no active weight."""
        steps, store = run.chain.steps, run.chain.store
        for table in run.chain.embeddings:
            gradient = _shards.local(table.grad)
            if gradient is None or isinstance(gradient, PartialGradient) or table in self._named:
                continue
            if not store.is_sparse(table) or store.is_centered(table):
                continue
            is_used = gradient.narrow_copy(1, 0, min(COLUMNS, table.shape[1])).to_dense().any(1)
            self._has_data[table] = is_used | self._has_data.get(table, is_used).to(is_used)
            has_landed = steps >= run.fall.landing
            if run.phase.keep is Keep.SAMPLE or (has_landed and steps % LOOK_EVERY == 0):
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
