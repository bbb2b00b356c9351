"""Reading the data that `sample` is given: once to check it, and then without end."""

import itertools
from collections.abc import Iterator, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from sparse_sgld._calling.inputs import are_flat, as_tensor, is_packed, map_tensors, moved

from .sources import BATCH_SIZE, ONE_SHOT, Rows, Stream, rows_in, tensors_in

MOST_CHECKED = 2000  # batches
# A smaller batch's gradient is so noisy that it heats the chain. It is enlarged if that is cheap.
SMALL_BATCH, CHEAP_NUMBERS = 32, 2**16
NO_BATCH = (
    "data holds no batch: check that it has rows, and with drop_last, at least batch_size of them"
)


class Batches:
    """A source's batches, brought to the device and the precision of a model."""

    def __init__(self, source: Rows | Stream, like: Tensor) -> None:
        self.source, self.like = source, like  # `like` is one of the model's parameters
        self.error: Exception | None = None  # with which the source has failed in training
        self._endless: Iterator[Any] | None = None

    def __iter__(self) -> Iterator[Any]:
        return map(self._moved, self.source)

    def _moved(self, batch: Any) -> Any:
        """Real numbers keep 32 bits or more, since targets need them. See `Task.types`."""
        dtype = torch.promote_types(self.like.dtype, torch.float32)

        def move(tensor: Tensor) -> Tensor:
            is_wide = tensor.dtype == torch.float64
            return moved(tensor.to(dtype) if is_wide else tensor, self.like.device)

        def move_leaf(leaf: Any) -> Any:
            if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf":
                leaf = as_tensor(leaf)
            if isinstance(leaf, Tensor) or is_packed(leaf):
                return map_tensors(move, leaf)
            return leaf.to(self.like.device) if hasattr(leaf, "to") else leaf

        return (
            type(batch)(map(move, batch))
            if are_flat(batch)
            else tree_map(move_leaf, batch, is_leaf=is_packed)
        )

    def first(self) -> Any:
        if (batch := next(iter(self), None)) is None:
            raise ValueError(NO_BATCH)
        return batch

    def rebatched(self, first: Any, may_enlarge: bool) -> "Batches | None":
        """Return the same rows in better batches, if the model turns out to take those."""
        size, numbers = rows_in(first), sum(x.numel() for x in tensors_in(first))
        if 0 < size < SMALL_BATCH and may_enlarge:
            size = max(min(BATCH_SIZE, CHEAP_NUMBERS * size // max(numbers, 1)), size)
        source = self.source
        if isinstance(source, Stream):
            return Batches(Stream(source.batches, size), self.like) if size else None
        if size <= source.size or getattr(source, "groups", None) is not None:
            return None
        return Batches(source.but(size=size, _drops_last=False), self.like)

    def checked(self) -> Iterator[Any]:
        """Yield the batches of one pass, or its first `MOST_CHECKED`, and refuse bad ones."""
        count = 0
        for count, batch in enumerate(itertools.islice(self, MOST_CHECKED), 1):
            if not all(x.isfinite().all() for x in tensors_in(batch) if x.layout == torch.strided):
                raise ValueError(
                    f"the data hold NaN or infinity (in batch {count}): drop or impute those values"
                )
            yield batch
        is_stream = isinstance(self.source, Stream)
        if not count or (is_stream and next(iter(self.source.batches), None) is None):  # type: ignore[union-attr]
            raise ValueError(ONE_SHOT)

    def num_data(self, sizes: list[int]) -> int:
        """Return the number of rows. `sizes` are those of the `checked` batches."""
        if isinstance(source := self.source, Rows):
            return len(source.rows)
        if len(sizes) < MOST_CHECKED and all(sizes):
            return sum(sizes)
        if isinstance(source.batches, list | tuple) and all(sizes):
            return sum(map(rows_in, source.batches))
        dataset = getattr(source.batches, "dataset", None)
        if isinstance(dataset, Sized) and getattr(source.batches, "batch_sampler", None):
            return len(dataset)
        raise ValueError("data does not say how many rows it has: give that as num_data")

    def split(self, count: int, num_data: int) -> "tuple[Batches, Batches] | None":
        """Return all but `count` of the rows, and those. A stream's are first read into memory."""
        source = self.source
        if isinstance(source, Stream):
            if source.size is None or num_data > source.size * MOST_CHECKED:
                return self._split_by_batches(source, count / num_data)
            try:
                source = source.joined(list(itertools.islice(source, -(-num_data // source.size))))
            except (RuntimeError, TypeError, ValueError):
                return self._split_by_batches(source, count / num_data)  # type: ignore[arg-type]
        order = source.rows[torch.randperm(len(source.rows), device="cpu")]
        rest, held = (source.but(rows=x, _drops_last=False) for x in (order[count:], order[:count]))
        return (
            (Batches(rest, self.like), Batches(held, self.like)) if 0 < count < len(order) else None
        )

    def _split_by_batches(self, source: Stream, share: float) -> "tuple[Batches, Batches] | None":
        """Hold out whole batches of a list, whose rows cannot be mixed."""
        batches = source.batches if isinstance(source.batches, list | tuple) else ()
        if not 0 < (count := round(share * len(batches))) < len(batches):
            return None
        order = [batches[i] for i in torch.randperm(len(batches), device="cpu").tolist()]
        rest, held = (Stream(some, source.size) for some in (order[count:], order[:count]))
        return Batches(rest, self.like), Batches(held, self.like)

    def endless(self, skips_single_rows: bool) -> Iterator[Any]:
        """Each chain goes on where the last one stopped, so that all rows are reached."""
        self._endless = self._endless or self._passes(skips_single_rows)
        return self._endless

    def _passes(self, skips_single_rows: bool) -> Iterator[Any]:
        try:
            while True:
                usable = (x for x in self if not (skips_single_rows and rows_in(x) == 1))
                if (first := next(usable, None)) is None:
                    raise ValueError(
                        "a pass over data gave no batch to train on. BatchNorm needs two rows or "
                        "more in a batch: raise batch_size, or freeze those layers."
                    )
                yield first
                yield from usable
        except Exception as error:
            self.error = error
            raise
