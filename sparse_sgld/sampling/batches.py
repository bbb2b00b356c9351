"""The data that `sample` is given: reading it once to check it, and then without end."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.data import DataLoader, Dataset, IterableDataset, SubsetRandomSampler

from sparse_sgld._calling.inputs import as_tensor, is_array, is_packed, map_tensors, moved
from sparse_sgld._checks import check_integer

BATCH_SIZE = 64  # of rows that come without a loader
MOST_CHECKED = 2000  # batches


class Rows:
    """Tensors in memory, as batches of about equal size in a new order each time."""

    def __init__(self, tensors: Any) -> None:
        lengths = {len(x) if x.dim() else 0 for x in tensors_in(tensors)}
        if len(lengths) != 1:
            raise ValueError(
                f"the tensors have {sorted(lengths)} rows: give one target for each input"
            )
        self.tensors, self.count = tensors, lengths.pop()

    def __iter__(self) -> Iterator[Any]:
        order = torch.randperm(self.count, device="cpu")
        for rows in order.tensor_split(-(-self.count // BATCH_SIZE)) if self.count else ():
            yield self.at(rows)

    def at(self, rows: Tensor) -> Any:
        return tree_map_only(Tensor, lambda x: x[moved(rows, x.device)], self.tensors)


def tensors_in(batch: Any) -> list[Tensor]:
    leaves = (x.values() if isinstance(x, Mapping) else [x] for x in tree_leaves(batch))
    return [x for x in itertools.chain.from_iterable(leaves) if isinstance(x, Tensor)]


def rows_in(batch: Any) -> int:
    if packed := next(filter(is_packed, tree_leaves(batch, is_packed)), None):
        return int(packed.batch_sizes[0])
    return next((len(tensor) for tensor in tensors_in(batch) if tensor.dim()), 0)


def _as_tensors(item: Any) -> Any:
    if isinstance(item, Mapping):
        return {name: _as_tensors(each) for name, each in item.items()}
    if isinstance(item, tuple | list) and any(is_array(x) or isinstance(x, Mapping) for x in item):
        return tuple(map(_as_tensors, item))
    return as_tensor(item).detach()


def _loader_of(data: Any) -> Iterable[Any]:
    is_pair = isinstance(data, tuple | list) and len(data) == 2 and is_array(data[1])
    is_pair |= isinstance(data, tuple) and len(data) == 2 and is_array(data[0])
    if is_pair or isinstance(data, Mapping) or is_array(data):
        return Rows(_as_tensors(data))
    if isinstance(data, IterableDataset):
        return DataLoader(data, BATCH_SIZE)
    if isinstance(data, Dataset) and isinstance(data, Sized):
        batches = -(-len(data) // BATCH_SIZE)
        return DataLoader(data, -(-len(data) // batches), shuffle=True) if batches else []
    if isinstance(data, Iterator):
        raise TypeError(_ONE_SHOT)
    if isinstance(data, str) or not isinstance(data, Iterable):
        raise TypeError(f"data must be a DataLoader or a pair (x, y), got {type(data).__name__}")
    return data


_ONE_SHOT = (
    "data can be read only once, as a generator can, and sampling takes many passes: pass a "
    "DataLoader, a list of batches or a pair (x, y)"
)


@dataclass
class Batches:
    """Re-iterable batches, which are brought to the device and the precision of a model."""

    loader: Iterable[Any]
    like: Tensor  # one of the model's parameters

    @classmethod
    def of(cls, data: Any, like: Tensor) -> "Batches":
        return cls(_loader_of(data), like)

    def moved(self, batch: Any) -> Any:
        """Real numbers keep 32 bits or more, since targets need them. See `Task.narrows`."""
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

        return tree_map(move_leaf, batch, is_leaf=is_packed)

    def checked(self) -> Iterator[Any]:
        """Yield the batches of one pass, or its first `MOST_CHECKED`, and refuse bad ones."""
        count = 0
        for count, batch in enumerate(
            map(self.moved, itertools.islice(self.loader, MOST_CHECKED)), 1
        ):
            if not all(x.isfinite().all() for x in tensors_in(batch) if x.layout == torch.strided):
                raise ValueError(
                    f"the data hold NaN or infinity (in batch {count}): drop or impute those values"
                )
            yield batch
        if not count:
            raise ValueError(
                "data holds no batch: check that it has rows, and with drop_last, at least "
                "batch_size of them"
            )
        if next(iter(self.loader), None) is None:
            raise ValueError(_ONE_SHOT)

    def num_data(self, given: int | None, sizes: list[int]) -> int:
        """Return the number of rows. `sizes` are those of the `checked` batches."""
        if given is not None:
            return check_integer("num_data", given, 1)
        if isinstance(self.loader, Rows):
            return self.loader.count
        if isinstance(self.loader, DataLoader):
            is_subset = isinstance(self.loader.sampler, SubsetRandomSampler)
            rows = self.loader.sampler if is_subset else self.loader.dataset
            if isinstance(rows, Sized) and self.loader.batch_sampler is not None:
                return len(rows)
        if len(sizes) == MOST_CHECKED or not all(sizes):
            raise ValueError("data does not say how many rows it has: give that as num_data")
        return sum(sizes)

    def endless(self, skips_single_rows: bool) -> Iterator[Any]:
        while True:
            batches = map(self.moved, self.loader)
            usable = (x for x in batches if not (skips_single_rows and rows_in(x) == 1))
            if (first := next(usable, None)) is None:
                raise ValueError(
                    "a pass over data gave no batch to train on. BatchNorm needs two rows or more "
                    "in a batch: raise batch_size, or freeze those layers."
                )
            yield first
            yield from usable

    def generators(self) -> list[torch.Generator]:
        """Return those by which a loader shuffles, in place of torch's global one."""
        owners = self.loader, getattr(self.loader, "sampler", None)
        found = (getattr(owner, "generator", None) for owner in owners)
        return [each for each in found if isinstance(each, torch.Generator)]
