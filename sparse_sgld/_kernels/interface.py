"""What a back end holds and does. `_step.chain` says in which order."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from sparse_sgld._rules.budget import probe_count

from .entries import Entry, active_count, working_dtype
from .partial import PartialGradient
from .table import BINS, KINDS, NATIVE, ROW_MAJOR, WHOLES, Layout, Options, Table, layout_of

Gradients = Sequence[Tensor | None]


class Shard(NamedTuple):
    """This process's part of a parameter: all of it, or a run of its row-major positions."""

    weights: Tensor
    number: int
    size: int  # of the whole parameter
    offset: int


class Kernels(ABC):
    """The state of some tensors on one device, and the passes of a step over them.

    Unless `on_host`, no pass reads a value from the device, and no shape depends on one.
    """

    tile: ClassVar[int]
    on_host: ClassVar[bool] = False

    ledger: Tensor  # see `table`
    probed: Tensor  # [tensors, 2]: the sum of the probed rms gradients, and their number

    def __init__(self, shards: Sequence[Shard], entries: Sequence[Entry]) -> None:
        self.weights = [shard.weights for shard in shards]
        self.device, self.dtype = self.weights[0].device, working_dtype(self.weights[0])
        self.lengths = [weights.numel() for weights in self.weights]
        self.table = table = Table([shard.size for shard in shards], self.lengths, self.tile)
        table.rows["number"] = [shard.number for shard in shards]
        table.rows["offset"] = [shard.offset for shard in shards]
        table.rows["sparse"] = [entry["sparse"] for entry in entries]
        table.rows["kind"] = [KINDS.get(weights.dtype, NATIVE) for weights in self.weights]
        table.choose("probes", [probe_count(shard.size) for shard in shards])
        # Which of the optional fields each tensor has.
        self.held = [
            {name for name in ("velocity", "moment") if name in entry}
            | ({"residual"} if weights.dtype in KINDS else set())
            for weights, entry in zip(self.weights, entries, strict=True)
        ]
        counts = list(map(active_count, self.lengths, entries))
        # For each tensor: its active weights, and a count that grows when its gradient is unfit.
        self.record = torch.tensor([counts, [0] * len(counts)], device="cpu").to(self.device)
        self.histogram = torch.zeros(BINS, dtype=torch.int64, device=self.device)
        self.owner = torch.from_numpy(table.owner).to(self.device)
        self.number_by_tile = torch.from_numpy(table.rows["number"][table.owner]).to(self.device)
        self._staged: list[tuple[Tensor, Tensor]] = []
        self._tensors: list[tuple[Tensor, Tensor | None, Tensor | None]] = []

    def load(
        self,
        weights: Sequence[Tensor],
        options: Sequence[Options],
        gradients: Gradients,
        screen_gradients: Gradients,
    ) -> None:
        """Enter the coming step's tensors in the table, and hold them until `release`."""
        self.release()
        self.weights, addresses = list(weights), []
        for row, tensor in enumerate(weights):
            layout = self.layout(tensor)
            if layout is None:
                self._staged.append((tensor, tensor.contiguous()))
                layout, tensor = ROW_MAJOR, self._staged[-1][1]
            first = second = self.readable(row, gradients[row], tensor)
            if screen_gradients[row] is not gradients[row]:
                second = self.readable(row, screen_gradients[row], tensor)
            self._tensors.append((tensor, first, second))
            addresses.append((*self.addresses(tensor, first, second), *layout))
            if first is not None and options[row].momentum:
                self.hold(row, "velocity")
            if first is not None and options[row].preconditioned:
                self.hold(row, "moment")
        self.table.wholes[:, WHOLES.index("weights") :] = addresses
        self.table.rows["moving"] = [gradient is not None for gradient in gradients]
        self.table.reals[:, :-2] = options

    def release(self) -> None:
        """Put staged weights back, and let go of the gradients."""
        for tensor, copy in self._staged:
            tensor.copy_(copy)
        self._staged, self._tensors = [], []

    def layout(self, weights: Tensor) -> Layout | None:
        """Return how the kernels address these weights, or None to have them staged in a copy."""
        return layout_of(weights)

    def readable(self, row: int, gradient: Tensor | None, weights: Tensor) -> Tensor | None:
        """Return a gradient as a plain tensor with the dtype, shape and strides of its weights."""
        if gradient is None:
            return None
        if isinstance(gradient, PartialGradient):
            gradient = gradient.with_zeros()
        elif gradient.layout != torch.strided:
            gradient = gradient.to_dense()
        is_alike = (gradient.dtype, gradient.shape) == (weights.dtype, weights.shape)
        if is_alike and type(gradient) is Tensor and layout_of(gradient) == layout_of(weights):
            return gradient
        return weights.new_empty_strided(weights.shape, weights.stride()).copy_(gradient)

    def addresses(self, weights: Tensor, first: Tensor | None, second: Tensor | None) -> list[int]:
        return [0 if tensor is None else tensor.data_ptr() for tensor in (weights, first, second)]

    def saved_weights(self) -> Callable[[], None]:
        """Return a function that puts the weights back as they are now."""
        weights, copies = self.weights, [tensor.clone() for tensor in self.weights]
        return lambda: torch._foreach_copy_(weights, copies)

    def patterns(self, row: int, key: tuple[int, int]) -> tuple[Tensor, Tensor] | None:
        """Return the active and the screened positions, if a gradient of just those will do."""
        return None

    @abstractmethod
    def hold(self, row: int, field: str) -> None:
        """Give a tensor a field of zeros, unless it has that field."""

    @abstractmethod
    def active(self, row: int) -> Tensor:
        """Return the positions of a shard's active weights, in a new int64 tensor."""

    @abstractmethod
    def entry(self, row: int) -> Entry:
        """Return a copy of a shard's state, without `sparse`."""

    @abstractmethod
    def send(self, keep_faults: bool = False) -> None:
        """Make the table what the passes see, with the ledger's counts and `probed` at zero."""

    @abstractmethod
    def survey(self) -> None:
        """Count unfit gradients in FAULTS and `record`, and fill `probed`. No weight changes."""

    @abstractmethod
    def score(self) -> None:
        """Move the active weights, and give each screened weight its key.

        Under a budget, also count RESTING and UNSCREENED, and the keys' high halves in `histogram`.
        """

    @abstractmethod
    def narrow(self, second: bool) -> None:
        """Take half of CUT from `histogram`, which is then zeroed, and update WANTED."""

    @abstractmethod
    def count_low_halves(self) -> None:
        """Count in `histogram` the low halves of the keys whose high half is CUT's."""

    @abstractmethod
    def count_ties(self) -> Tensor:
        """Return the number of keys equal to CUT in each tile."""

    @abstractmethod
    def switch(self, ties: Tensor | None) -> None:
        """Switch the screened weights on or off, given the `ties` up to each tile's end."""
