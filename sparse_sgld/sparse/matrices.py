"""The sparse form of a layer's weight, kept for as long as the weight stays as it is.

An edit through `.data` leaves a tensor's version unchanged, so the version cannot tell. Each form
holds a copy-on-write clone instead. That takes no memory, and any write moves the weight to a new
address.
"""

import threading
import weakref
from typing import Any

import torch
from torch import Tensor

from .costs import Size
from .layers import kernels


class Form:
    def __init__(self, weight: Tensor, is_transposed: bool) -> None:
        self._snapshot, self._is_transposed = torch._lazy_clone(weight.detach()), is_transposed
        self.key = _key(self._snapshot, is_transposed)
        self.size = size_of(weight, is_transposed)
        self._by_band: dict[int, Any] = {}

    def matrix(self, band: int) -> Any:
        if band not in self._by_band:
            weight = self._snapshot
            # The loops read a copy, because NumPy's access would count as a write.
            weight = weight.T if self._is_transposed else weight.movedim(1, -1)
            weight = weight.clone(memory_format=torch.contiguous_format).flatten(1)
            positions = weight.view(-1).nonzero().view(-1).int()
            self._by_band[band] = kernels().matrix_of(weight, positions, band)[0]
        return self._by_band[band]


_forms: weakref.WeakKeyDictionary[Any, Form] = weakref.WeakKeyDictionary()  # by storage
_lock = threading.Lock()


def size_of(weight: Tensor, is_transposed: bool) -> Size:
    outputs = weight.shape[is_transposed]
    return Size(outputs, weight.numel() // outputs, int(weight.count_nonzero()))


def _key(weight: Tensor, is_transposed: bool) -> tuple[Any, ...]:
    address = torch._C._data_address(weight)  # type: ignore[attr-defined]
    return address, weight.shape, weight.stride(), is_transposed


def form_of(weight: Tensor, is_transposed: bool) -> Form | None:
    """Return None where a write could go unnoticed, as through NumPy or from another process."""
    storage = weight.untyped_storage()
    form = _forms.get(storage)
    if form is None or form.key != _key(weight, is_transposed):
        if not storage.resizable() or storage.is_shared() or storage.nbytes() != weight.nbytes:
            return None
        with _lock:
            form = _forms[storage] = Form(weight, is_transposed)
    return form
