"""Keeping some of a training loop's batches in memory, from which a sample's moments are gathered.

They are never written anywhere. The hook that sees them is in no copy or pickle of the model.
"""

import collections
import weakref
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .inputs import LABELS, Call, cloned, for_decoder

MOST_ROWS, FEWEST_ROWS, MOST_BYTES = 2048, 256, 2**28
# Gathering takes at most this share of the rows that training takes. It needs no backward pass, so
# that is a third as much of the time.
SHARE = 0.05
BYTES_A_STEP = 2**22  # that are copied, on average, once there are enough rows
RAREST = 8  # steps for each batch that is copied then, at the least


def spread_over(calls: Iterable[Call], most_rows: int = 2 * MOST_ROWS) -> tuple[list[Call], int]:
    """Return batches from all parts of one pass over some data, and the rows of that pass."""
    kept: list[Call] = []
    stride, rows = 1, 0
    for number, call in enumerate(calls):
        rows += call.row_count()
        kept += [] if number % stride else [call]
        is_full = (
            len(kept) * kept[0].row_count() > most_rows or len(kept) * call.bytes() > MOST_BYTES
        )
        if is_full and len(kept) > 1:
            kept, stride = kept[::2], 2 * stride
    return kept, rows


class Recorder:
    """Sees the model's training passes until `stop`. Call `keep` after each step."""

    def __init__(self, model: nn.Module, num_data: int, steps_a_sample: float) -> None:
        self.calls = collections.deque[Call]()
        self._model, self._num_data, self._steps = weakref.ref(model), num_data, steps_a_sample
        self._last: tuple[Any, Any] | None = None
        self._is_wanted, self._handle = True, None
        self._rows = self._room = self._stride = 1
        if not isinstance(model, torch.jit.ScriptModule):
            self._handle = model.register_forward_pre_hook(self, with_kwargs=True, prepend=True)
            # Copying, pickling and scripting all look for these on the instance.
            vars(model).update(__getstate__=_Stripped(model), __prepare_scriptable__=self._leave)

    def __call__(self, _: nn.Module, args: Any, kwargs: Any) -> None:
        """The pass may change its inputs, and a loader may reuse them, so they are copied."""
        if (torch.compiler.is_compiling() or self._is_wanted) and torch.is_grad_enabled():
            self._last = cloned((args, kwargs), detached=True)

    @property
    def is_full(self) -> bool:
        return len(self.calls) >= self._room

    def offer(self, call: Call) -> None:
        """Take a batch that a trainer has, in case its step does not call the model itself."""
        if self._is_wanted and self._handle is not None:
            self._last = cloned((call.args, call.kwargs), detached=True)

    def keep(self, steps: int) -> None:
        """Keep the last pass's batch in place of the oldest, so often that they span an epoch."""
        last, self._last = self._last, None
        if last is not None and self._is_wanted and (model := self._model()) is not None:
            labels = next((last[1].pop(name) for name in LABELS if name in last[1]), None)
            call = for_decoder(model, Call(*last, labels))._replace(y=None)
            self.calls.append(call.map(_off_the_gpu))
            self._make_room(max(call.row_count(), 1), max(call.bytes(), 1))
        # Where that would be nearly every step, most epochs are left out.
        is_due = (steps + 1) % self._stride == 0 and (
            self._stride >= RAREST or steps // (self._room * self._stride) % RAREST == 0
        )
        self._is_wanted = is_due or not self.is_full

    def _make_room(self, rows: int, size: int) -> None:
        """Work out how many batches like this one are kept, and how many steps apart."""
        self._rows = max(rows, self._rows)  # an epoch's last batch may be small
        wanted = min(max(SHARE * self._steps * self._rows, FEWEST_ROWS), MOST_ROWS, self._num_data)
        self._room = max(int(min(-(-wanted // self._rows), MOST_BYTES // size)), 1)
        epoch = min(self._num_data / self._rows, self._steps)
        self._stride = max(int(epoch // self._room), size // BYTES_A_STEP, 1)
        while len(self.calls) > self._room:
            self.calls.popleft()

    def stop(self) -> None:
        """Leave the model as it was. The batches stay."""
        handle, self._handle, model = self._handle, None, self._model()
        if handle is not None and model is not None:
            handle.remove()
            others = [x for x in model._forward_pre_hooks.values() if isinstance(x, Recorder)]
            if not others:
                del model.__getstate__, model.__prepare_scriptable__

    def _leave(self) -> nn.Module | None:
        model = self._model()
        for hook in [] if model is None else list(model._forward_pre_hooks.values()):
            if isinstance(hook, Recorder):
                hook.stop()
        return model


class _Stripped:
    """A model's `__getstate__`, which leaves out all that recorders have put there."""

    def __init__(self, model: nn.Module) -> None:
        self._model = weakref.ref(model)

    def __call__(self) -> dict[str, Any]:
        model: Any = self._model()
        kind: Any = type(model)
        return without_recorders(kind.__getstate__(model))


def without_recorders(state: dict[str, Any]) -> dict[str, Any]:
    ours = {key for key, x in state["_forward_pre_hooks"].items() if isinstance(x, Recorder)}
    state = {x: state[x] for x in state if x not in ("__getstate__", "__prepare_scriptable__")}
    for name in ("_forward_pre_hooks", "_forward_pre_hooks_with_kwargs"):
        state[name] = collections.OrderedDict(x for x in state[name].items() if x[0] not in ours)
    return state


def _off_the_gpu(tensor: Tensor) -> Tensor:
    """CUDA copies without a wait, and a later upload is queued behind this copy."""
    return tensor.detach().to("cpu", non_blocking=True) if tensor.is_cuda else tensor.detach()
