"""What a back end holds and does. `_chain.chain` calls its passes in the order of this file."""

import itertools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from sparse_sgld._rules.budget import probe_count

from .entries import Entry, active_count, working_dtype
from .partial import PartialGradient
from .table import BINS, FORMATS, NATIVE, ROW_MAJOR, Layout, Round, Table, layout_of

Gradients = Sequence[Tensor | None]


class Shard(NamedTuple):
    """This process's part of a parameter: all of it, or a run of its row-major positions."""

    weights: Tensor
    number: int
    size: int  # of the whole parameter
    offset: int


class Operands(NamedTuple):
    """The tensors of a step. The gradients have the dtype, shape and strides of their weights."""

    weights: Sequence[Tensor] = ()
    gradients: Gradients = ()
    screen_gradients: Gradients = ()  # what the scores use; None stands for zeros


WEIGHTS, GRADIENT, SCREEN_GRADIENT = range(3)  # their places in `Operands`
_FORM = operator.attrgetter("dtype", "shape", "device")
_LAYOUT = operator.attrgetter("__class__", "layout")
_FIELDS = {"velocity": "momentum", "moment": "preconditioned"}  # and the options that need them


def have_gradients(gradients: Gradients) -> list[bool]:
    return [*map(operator.is_not, gradients, itertools.repeat(None))]


class Backend(ABC):
    """The state of some tensors on one device, and the passes of a step over them.

    Unless `on_host`, no pass of an ordinary step reads a value from the device, or has a shape
    that depends on one.
    """

    tile: ClassVar[int]
    package: ClassVar[str]  # of fused kernels
    on_host: ClassVar[bool] = False

    counters: Tensor  # see `table`
    round: Round

    def __init__(self, shards: Sequence[Shard], entries: Sequence[Entry]) -> None:
        self.weights = [shard.weights for shard in shards]
        self.device, self.dtype = self.weights[0].device, working_dtype(self.weights[0])
        self.lengths = [weights.numel() for weights in self.weights]
        sizes, floats = [shard.size for shard in shards], f"f{self.dtype.itemsize}"
        self.table = table = Table(sizes, self.lengths, self.tile, floats)
        table.rows["number"] = [shard.number for shard in shards]
        table.rows["offset"] = [shard.offset for shard in shards]
        table.rows["sparse"] = [entry["sparse"] for entry in entries]
        table.rows["format"] = [FORMATS.get(weights.dtype, NATIVE) for weights in self.weights]
        table.choose("probes", table.rows["sparse"] * [*map(probe_count, sizes)])
        # Which of the optional fields each tensor has.
        self.held = [
            {name for name in ("velocity", "moment", "center") if name in entry}
            | ({"residual"} if weights.dtype in FORMATS else set())
            for weights, entry in zip(self.weights, entries, strict=True)
        ]
        counts = list(map(active_count, self.lengths, entries))
        # For each tensor: its active weights, and a count that grows at each non-finite gradient.
        self.counts = torch.tensor([counts, [0] * len(counts)], device="cpu").to(self.device)
        # For each tensor: the sum of its probes' rms gradients, and their number.
        self.probed = torch.zeros(len(shards), 2, dtype=self.dtype, device=self.device)
        self.histogram = torch.zeros(BINS, dtype=torch.int64, device=self.device)
        self.numbers = torch.from_numpy(table.rows["number"].copy()).to(self.device)
        self.operands = Operands()
        self.moving: list[bool] = []  # which of them have a gradient
        self.is_as_before = False  # whether only their addresses differ from the last step's
        self._looks: object = None
        self._dtypes = [weights.dtype for weights in self.weights]
        self._staged: list[tuple[Tensor, Tensor]] = []

    def load(
        self,
        weights: Sequence[Tensor],
        options: np.ndarray,
        gradients: Gradients,
        screen_gradients: Gradients,
    ) -> None:
        """Put a step's tensors and `Options` in the table, and hold them until `release`."""
        self.release()
        self.weights, self.moving = list(weights), have_gradients(gradients)
        self.table.floats[:] = options
        looks = self._looks_of(gradients) if screen_gradients is gradients else None
        self.is_as_before = looks is not None and looks == self._looks
        if self.is_as_before:
            self.operands = Operands(weights, gradients, gradients)
            return
        self._looks = None
        self.operands = self._checked(gradients, screen_gradients)
        pairs = zip(
            (*self.operands.weights, *self.operands.gradients), (*weights, *gradients), strict=True
        )
        self._looks = looks if all(itertools.starmap(operator.is_, pairs)) else None

    def _looks_of(self, gradients: Gradients) -> object:
        """Return all that `_checked` goes by, with no Python code run for each tensor."""
        given: list[Any] = [*itertools.compress(gradients, self.moving)]
        if set(map(_LAYOUT, given)) != {(Tensor, torch.strided)}:
            return None
        flags = any(map(Tensor.is_neg, given)), any(map(Tensor._is_zerotensor, given))
        needs = [(self.table.options[name] != 0).tobytes() for name in _FIELDS.values()]
        strides = [*map(Tensor.stride, self.weights), *map(Tensor.stride, given)]
        return self.moving, flags, needs, strides, [*map(_FORM, given)]

    def _checked(self, gradients: Gradients, screen_gradients: Gradients) -> Operands:
        rows, layouts = [], []
        for row, tensor in enumerate(self.weights):
            if tensor.numel() != self.lengths[row] or tensor.dtype != self._dtypes[row]:
                raise RuntimeError("a parameter changed its size or dtype in the middle of a step")
            layout = self.layout(tensor)
            if layout is None:
                self._staged.append((tensor, tensor.contiguous()))
                layout, tensor = ROW_MAJOR, self._staged[-1][1]
            first = second = self.readable(row, gradients[row], tensor)
            if screen_gradients[row] is not gradients[row]:
                second = self.readable(row, screen_gradients[row], tensor)
            rows.append((tensor, first, second))
            layouts.append(layout)
            wanted = {field for field, option in _FIELDS.items() if self.table.options[option][row]}
            if first is not None and not wanted <= self.held[row]:
                self.hold(row, wanted - self.held[row])
        self.table.enter(layouts, self.moving)
        return Operands(*zip(*rows, strict=True))

    def addresses(self) -> np.ndarray:
        """Return those of the `operands`, as [tensors, 3]. Each must have memory of its own."""
        found = np.zeros((len(self.moving), 3), np.int64)
        for which, tensors in enumerate(cast(Any, self.operands)):
            if which == SCREEN_GRADIENT and self.is_as_before:
                found[:, which] = found[:, GRADIENT]
                continue
            are_given = have_gradients(tensors)
            rows = slice(None) if all(are_given) else are_given
            found[rows, which] = [*map(Tensor.data_ptr, itertools.compress(tensors, are_given))]
        return found

    def note_writes(self) -> None:
        """Fused kernels hide their writes from autograd, which must know of them."""
        written = itertools.compress(self.operands.weights, self.moving)
        torch.autograd.graph.increment_version([*written])

    def begin(self, round: Round, screened: Sequence[int] | np.ndarray) -> None:
        """Start a round that screens so many weights of each tensor, if that has a gradient."""
        self.table.screen(self.table.rows["moving"] * screened)
        self.round = round
        self.reset()

    @abstractmethod
    def reset(self) -> None:
        """Send the table to the device, and reset `counters`. A trim keeps their NONFINITE."""

    @abstractmethod
    def check(self) -> None:
        """Count non-finite gradients in NONFINITE and `counts`, and fill `probed`."""

    @abstractmethod
    def score(self) -> None:
        """Move the active weights, and give each screened weight its sort key.

        Under a budget, also count IDLE and UNSCREENED, and the keys' high halves in `histogram`.
        """

    @abstractmethod
    def narrow(self, second: bool) -> None:
        """Take half of THRESHOLD from `histogram`, empty that for the next, and set TIES_KEPT."""

    @abstractmethod
    def count_low_halves(self) -> None:
        """Count in `histogram` the low halves of the keys whose high half is THRESHOLD's."""

    @abstractmethod
    def count_ties(self) -> None:
        """Count the keys that equal THRESHOLD, for `ties` and `switch`."""

    @abstractmethod
    def ties(self) -> Tensor:
        """Return that count for each tensor."""

    @abstractmethod
    def switch(self, other_ties: Tensor | None) -> None:
        """Switch the screened weights on or off, given the ties elsewhere before each tensor."""

    def release(self) -> None:
        """Put staged weights back, and let go of the gradients."""
        for tensor, copy in self._staged:
            tensor.copy_(copy)
        self._staged, self.operands = [], Operands()

    @abstractmethod
    def hold(self, row: int, fields: set[str]) -> None:
        """Give a tensor these new fields, with zeros."""

    @abstractmethod
    def active(self, row: int) -> Tensor:
        """Return the positions of a shard's active weights, in a new int64 tensor."""

    @abstractmethod
    def entry(self, row: int) -> Entry:
        """Return a copy of a shard's state, without `sparse`."""

    @abstractmethod
    def snapshot(self) -> Callable[[], None]:
        """Return a function that puts the weights and the state back as they are now."""

    def layout(self, weights: Tensor) -> Layout | None:
        """Return how the passes address these weights, or None to have them staged in a copy."""
        return layout_of(weights)

    def readable(self, row: int, gradient: Tensor | None, weights: Tensor) -> Tensor | None:
        """Return a gradient as a plain tensor with the dtype, shape and strides of its weights."""
        if gradient is None:
            return None
        if isinstance(gradient, PartialGradient):
            gradient = gradient.with_zeros()
        elif gradient.layout != torch.strided:
            gradient = gradient.to_dense()
        if (
            type(gradient) is Tensor
            and (gradient.dtype, gradient.shape) == (weights.dtype, weights.shape)
            and gradient.device == weights.device
            and layout_of(gradient) == layout_of(weights)
            # Autograd marks some gradients as zero or as negated, and does not write that out.
            and not (gradient._is_zerotensor() or gradient.is_neg())
        ):
            return gradient
        return weights.new_empty_strided(weights.shape, weights.stride()).copy_(gradient)

    def patterns(self, row: int, key: tuple[int, int], count: int) -> tuple[Tensor, Tensor] | None:
        """Return the active and `count` screened positions, if a gradient of those will do."""
        return None
