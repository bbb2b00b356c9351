"""The three kinds of data that `sample` reads: tensors in memory, a data set, and a stream.

Each pass over any of them gives its rows in a new order, whatever the order was at first.
"""

import copy
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.utils import data as loading
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.data import DataLoader, Dataset, IterableDataset

from sparse_sgld._calling.inputs import (
    are_flat,
    as_tensor,
    cloned,
    is_array,
    is_packed,
    is_sequence,
    map_tensors,
    moved,
)

BATCH_SIZE = 64  # of rows that come without a loader, or in very small batches
POOL_BYTES, POOL_BATCHES = 2**26, 2000  # of a stream, which are mixed at a time
MOST_PASSES = 20  # over a sampler that draws, to find its rows
OF_A_LOADER = (
    "collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context", "prefetch_factor",
    "persistent_workers", "timeout",
)  # fmt: skip
ONE_SHOT = (
    "data can be read only once, as a generator can, and sampling takes many passes: pass a "
    "DataLoader, a list of batches or a pair (x, y)"
)


def tensors_in(batch: Any) -> list[Tensor]:
    leaves = (x.values() if isinstance(x, Mapping) else [x] for x in tree_leaves(batch))
    return [x for x in itertools.chain.from_iterable(leaves) if isinstance(x, Tensor)]


def rows_in(batch: Any) -> int:
    if are_flat(batch) and batch[0].dim():
        return batch[0].shape[0]
    if packed := next(filter(is_packed, tree_leaves(batch, is_packed)), None):
        return int(packed.batch_sizes[0])
    return next((len(tensor) for tensor in tensors_in(batch) if tensor.dim()), 0)


def bytes_in(batch: Any) -> int:
    return sum(x.numel() * x.element_size() for x in tensors_in(batch))


class Rows:
    """Some numbered rows, in batches of about equal size."""

    is_weighted = False  # whether the user's loader drew some of them more often than others

    def __init__(self, rows: Tensor, size: int, drops_last: bool = False) -> None:
        self.rows, self.size, self._drops_last = rows, size, drops_last

    def numbers(self) -> Iterator[Tensor]:
        order = self.rows[torch.randperm(len(self.rows), device="cpu")]
        if self._drops_last:
            return (part for part in order.split(self.size) if len(part) == self.size)
        return iter(order.tensor_split(-(-len(order) // self.size)) if len(order) else ())

    def but(self, **changes: Any) -> "Rows":
        vars(other := copy.copy(self)).update(changes)
        return other

    def __iter__(self) -> Iterator[Any]:
        raise NotImplementedError


class InMemory(Rows):
    def __init__(self, tensors: Any, size: int = BATCH_SIZE) -> None:
        lengths = {len(x) if x.dim() else 0 for x in tensors_in(tensors)}
        if len(lengths) != 1:
            raise ValueError(
                f"the tensors have {sorted(lengths)} rows: give one target for each input"
            )
        super().__init__(torch.arange(lengths.pop(), device="cpu"), size)
        self._tensors = tensors

    def __iter__(self) -> Iterator[Any]:
        return map(self._at, self.numbers())

    def _at(self, rows: Tensor) -> Any:
        return map_tensors(lambda x: x[moved(rows, x.device)], self._tensors)


class OfDataset(Rows):
    """The rows that a loader reads, each once in a pass, with that loader's own options."""

    def __init__(self, given: DataLoader[Any]) -> None:
        batches: Any = given.batch_sampler
        is_usual = type(batches) is loading.BatchSampler
        # Another kind of batch sampler has chosen which rows go together, as by their lengths.
        self.groups = None if is_usual else batches
        rows, self.is_weighted = _rows_of(batches.sampler if is_usual else batches, is_usual)
        size = batches.batch_size if is_usual else BATCH_SIZE
        super().__init__(rows, size, is_usual and batches.drop_last)
        self._given, self._loader = given, None

    def but(self, **changes: Any) -> Rows:
        return super().but(_loader=None, groups=None, **changes)

    def __iter__(self) -> Iterator[Any]:
        if self._loader is None:
            options = {name: getattr(self._given, name) for name in OF_A_LOADER}
            self._loader = DataLoader(self._given.dataset, batch_sampler=_Lists(self), **options)  # type: ignore[assignment]
        return iter(self._loader or ())


class _Lists:
    def __init__(self, source: OfDataset) -> None:
        self._source = source

    def __len__(self) -> int:
        return len(self._source.rows)  # which only has to say that there are some

    def __iter__(self) -> Iterator[list[int]]:
        if self._source.groups is not None:
            return _shuffled([list(group) for group in self._source.groups])
        return (numbers.tolist() for numbers in self._source.numbers())


def _rows_of(sampler: Any, gives_rows: bool) -> tuple[Tensor, bool]:
    """Return the rows that a sampler can give, and whether it weights them."""
    if type(sampler) in (loading.SequentialSampler, loading.RandomSampler):
        return torch.arange(len(sampler.data_source), device="cpu"), False
    if isinstance(sampler, loading.WeightedRandomSampler):
        return sampler.weights.cpu().nonzero().view(-1), True
    rows, has_repeats = torch.zeros(0, dtype=torch.int64, device="cpu"), False
    for _ in range(MOST_PASSES):
        flat = sampler if gives_rows else itertools.chain.from_iterable(sampler)
        drawn = torch.tensor(list(flat), dtype=torch.int64, device="cpu")
        has_repeats |= len(drawn.unique()) < len(drawn)
        if len(rows) == len(rows := torch.cat([rows, drawn]).unique()):
            break
    return rows, has_repeats and gives_rows


def _shuffled(items: Sequence[Any]) -> Iterator[Any]:
    return (items[i] for i in torch.randperm(len(items), device="cpu").tolist())


class Stream:
    """Batches that can only be iterated over. With a `size`, their rows are mixed in a pool."""

    def __init__(self, batches: Iterable[Any], size: int | None = None) -> None:
        self.batches, self.size = batches, size

    def __iter__(self) -> Iterator[Any]:
        waiting = _shuffled(self.batches) if is_sequence(self.batches) else iter(self.batches)  # type: ignore[arg-type]
        if self.size is None:
            yield from map(cloned, waiting)  # a pass may change its inputs
            return
        while pool := _pool_of(waiting):
            try:
                mixed: Iterable[Any] = self.joined(pool)
            except (RuntimeError, TypeError, ValueError):  # they differ in length, or hold text
                mixed = _shuffled(pool)
            yield from mixed

    def joined(self, batches: list[Any]) -> InMemory:
        return InMemory(
            tree_map(lambda *parts: torch.cat(parts), *batches), self.size or BATCH_SIZE
        )


def _pool_of(waiting: Iterator[Any]) -> list[Any]:
    pool, size = [], 0
    for batch in itertools.islice(waiting, POOL_BATCHES):
        pool.append(cloned(batch))  # a stream may write each batch into the same memory
        if (size := size + bytes_in(batch)) > POOL_BYTES:
            break
    return pool


def source_of(data: Any) -> Rows | Stream:
    is_pair = isinstance(data, tuple | list) and len(data) == 2 and is_array(data[1])
    is_pair |= isinstance(data, tuple) and len(data) == 2 and is_array(data[0])
    are_columns = isinstance(data, tuple) and len(data) > 2 and all(map(is_array, data))
    if is_pair or are_columns or isinstance(data, Mapping) or is_array(data):
        return InMemory(_as_tensors(data))
    if isinstance(data, Iterator):
        raise TypeError(ONE_SHOT)
    if (
        isinstance(data, DataLoader)
        and data.batch_sampler is None
        and _is_row(next(iter(data), None))
    ):
        data = data.dataset
    if isinstance(data, Dataset) or (is_sequence(data) and data and _is_row(data[0])):
        data = DataLoader(data, BATCH_SIZE)
    if isinstance(data, str) or not isinstance(data, Iterable):
        raise TypeError(f"data must be a DataLoader or a pair (x, y), got {type(data).__name__}")
    if type(data).__iter__ is DataLoader.__iter__ and isinstance(data, DataLoader):
        is_indexed = isinstance(data.dataset, Sized) and not isinstance(
            data.dataset, IterableDataset
        )
        with suppress(TypeError, ValueError):  # its rows may go by names, and not by numbers
            if is_indexed and data.batch_sampler is not None:
                return _quickest(data, OfDataset(data))
    return Stream(data)


def _quickest(loader: DataLoader[Any], source: OfDataset) -> Rows:
    """Tensors are indexed many times faster than they are collated."""
    dataset: Any = loader.dataset
    is_plain = (
        type(dataset) is loading.TensorDataset and loader.collate_fn is loading.default_collate
    )
    if not is_plain or source.groups is not None:
        return source
    kept = {name: getattr(source, name) for name in ("rows", "_drops_last", "is_weighted")}
    return InMemory(list(dataset.tensors), source.size).but(**kept)


def _is_row(item: Any) -> bool:
    """Say whether an item is one row: its label is a number, or its input a vector."""
    parts = list(item.values()) if isinstance(item, Mapping) else item
    if not is_sequence(parts) or len(parts) < 2 or not is_array(parts[0]):
        return False
    shapes = [getattr(x, "shape", ()) for x in parts if is_array(x) or isinstance(x, int | float)]
    return len(shapes) == len(parts) and (
        not len(shapes[-1]) or (len(shapes[0]) <= 1 and shapes[0][:1] != shapes[-1][:1])
    )


def _as_tensors(item: Any) -> Any:
    if isinstance(item, Mapping):
        return {name: _as_tensors(each) for name, each in item.items()}
    if isinstance(item, tuple | list) and any(
        isinstance(x, Mapping) or (is_array(x) and len(getattr(x, "shape", [0]))) for x in item
    ):
        return tuple(map(_as_tensors, item))
    return as_tensor(item).detach()


def generators_in(data: Any) -> list[torch.Generator]:
    """Return those by which a loader shuffles, in place of torch's global one."""
    batches = getattr(data, "batch_sampler", None)
    owners = data, getattr(data, "sampler", None), batches, getattr(batches, "sampler", None)
    found = (getattr(owner, "generator", None) for owner in owners)
    return list(dict.fromkeys(each for each in found if isinstance(each, torch.Generator)))
