"""Reading what a user asks to have predicted as calls of the model."""

import functools
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils._pytree import tree_leaves, tree_map

from sparse_sgld._checks import check_integer
from sparse_sgld.likelihoods import IGNORED

Inputs = Tensor | Iterable[Any]
Types = tuple[torch.dtype | None, torch.dtype | None]
LABELS = "label", "labels"
MOST_TOKENS = 1024  # in a batch that we cut, since each has a logit for the whole vocabulary


class Call(NamedTuple):
    """The arguments of one forward pass, and the labels if there are any."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    y: Tensor | None = None
    has_named_labels: bool = False  # as a model that computes its own loss takes them
    extras: tuple[Tensor, ...] = ()  # a batch's further items, if any of several could be y

    def map(self, function: Callable[[Tensor], Tensor]) -> "Call":
        if self._is_one_tensor():  # which is many times quicker so
            return Call((function(self.args[0]),), {})
        return map_tensors(function, self)

    def labelled(self, place: int | None) -> "Call":
        """Take one of the extra items for the labels, or none."""
        return self._replace(y=None if place is None else self.extras[place], extras=())

    def cast(self, real: torch.dtype | None, whole: torch.dtype | None = None) -> "Call":
        """Return the call with its real and its whole inputs in these types, where one is given."""

        def cast(x: Tensor) -> Tensor:
            return x.to((real if x.is_floating_point() else whole) or x.dtype)

        inputs = Call(self.args, self.kwargs).map(cast)
        return self._replace(args=inputs.args, kwargs=inputs.kwargs)

    def _is_one_tensor(self) -> bool:
        is_one = len(self.args) == 1 and not self.kwargs and self.y is None and not self.extras
        return is_one and isinstance(self.args[0], Tensor)

    def tensors(self) -> list[Tensor]:
        leaves = self.args if self._is_one_tensor() else tree_leaves(self)
        return [leaf for leaf in leaves if isinstance(leaf, Tensor)]

    def row_count(self) -> int:
        if packed := next(filter(is_packed, (*self.args, *self.kwargs.values())), None):
            return int(packed.batch_sizes[0])
        return next((len(tensor) for tensor in self.tensors() if tensor.dim()), 0)

    def bytes(self) -> int:
        return sum(x.numel() * x.element_size() for x in self.tensors())

    def rows(self, first: int, end: int) -> "Call":
        return self.map(lambda tensor: tensor[first:end] if tensor.dim() else tensor)


def are_flat(item: Any) -> bool:
    """Say whether this is a plain tuple or list of tensors, which needs no slow walk of a tree."""
    return type(item) in (tuple, list) and set(map(type, item)) == {Tensor}


def map_tensors(function: Callable[[Tensor], Tensor], item: Any) -> Any:
    """Apply a function to each tensor. A packed sequence's batch sizes must stay on the CPU."""

    def apply(leaf: Any) -> Any:
        if isinstance(leaf, PackedSequence):
            data, sizes, *orders = leaf
            return PackedSequence(function(data), sizes, *map(apply, orders))
        return function(leaf) if isinstance(leaf, Tensor) else leaf

    return (
        type(item)(map(function, item))
        if are_flat(item)
        else tree_map(apply, item, is_leaf=is_packed)
    )


def cloned(item: Any, detached: bool = False) -> Any:
    """Copy inputs, which a pass may overwrite. This is plain enough for a compiler to trace."""
    if isinstance(item, Tensor):
        return (item.detach() if detached else item).clone()
    if type(item) in (tuple, list):
        return type(item)([cloned(each, detached) for each in item])
    return {x: cloned(each, detached) for x, each in item.items()} if type(item) is dict else item


def types_for(call: Call, dtype: torch.dtype, run: Callable[[Call], object]) -> Types:
    """Return the first types for `Call.cast` that the model takes, trying the inputs' own first."""
    for types in ((None, None), (dtype, None), (dtype, torch.int64), (dtype, dtype)):
        with suppress(RuntimeError, ValueError):
            run(call.cast(*types))
            return types
    return None, None  # the fault is another, and shows again


def is_packed(item: Any) -> bool:
    return isinstance(item, PackedSequence)


def is_sequence(item: Any) -> bool:
    """Say whether this holds several items. A packed sequence is a tuple, but one input."""
    return isinstance(item, tuple | list) and not is_packed(item)


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """Bring a tensor to a device, without waiting for CUDA."""
    if tensor.dtype == torch.float64 and device.type not in ("cpu", "cuda"):
        tensor = tensor.float()  # these devices have no float64, in which NumPy's arrays come
    if device.type == "cuda" and tensor.is_cpu and tensor.layout == torch.strided:
        # A copy, since the caller may write to its own tensor before the upload has finished.
        pinned = torch.empty_like(tensor, pin_memory=True).copy_(tensor)
        return pinned.to(device, non_blocking=True)
    return tensor.to(device)


def calls(
    model: nn.Module,
    x: Inputs,
    y: Tensor | None,
    batch_size: int | None,
    run: Callable[[Call], Tensor] | None,
) -> Iterator[Call]:
    """Yield a loader's batches as they come, or cut inputs that are all in memory into batches.

    `run` gives a batch's output, to try whether they may be cut. Without it they stay whole.
    """
    if batch_size is not None:
        check_integer("batch_size", batch_size, 1)
    if isinstance(x, torch.utils.data.Dataset):
        raise TypeError(
            f"x must be a tensor or a DataLoader, got {type(x).__name__}: wrap it in one"
        )
    if is_array(x) and not isinstance(x, Tensor):
        x = as_tensor(x)
        x = x.to(next(model.parameters()).dtype) if x.is_floating_point() else x
    needs, takes = arity(model)
    are_tensors = is_sequence(x) and all(isinstance(item, Tensor) for item in x)
    # Among several inputs, one may be a tuple itself, as an LSTM's state is.
    are_inputs = are_tensors or (isinstance(x, tuple) and bool(x) and isinstance(x[0], Tensor))
    if isinstance(x, Tensor | Mapping | PackedSequence) or (are_inputs and needs > 1):
        whole = _call(x, takes)
        whole = whole if y is None else whole._replace(y=as_tensor(y), has_named_labels=False)
        if batch_size and whole.y is not None and has_token_labels(model, whole):
            batch_size = min(batch_size, max(MOST_TOKENS // max(whole.y.shape[1], 1), 1))
        whole = for_decoder(model, whole)
        yield from [whole] if run is None else _cut(whole, batch_size, run)
        return
    if y is not None:
        raise ValueError("batches bring their own labels: leave y out, and let each be (inputs, y)")
    if are_tensors and isinstance(x, tuple) and 1 < len(x) <= takes:
        _warn(
            "this tuple is read as several batches. If it is the model's several inputs, pass them "
            "by name in a dict."
        )
    for batch in x:
        yield for_decoder(model, from_batch(batch, needs, takes))


def is_array(item: Any) -> bool:
    return hasattr(item, "__array__")


def as_tensor(item: Any) -> Tensor:
    """Take a tensor as it is, and copy an array, a table or a list of numbers."""
    if isinstance(item, Tensor):
        return item
    array = np.array(item, order="C")
    if array.dtype.kind == "O" and not any(isinstance(x, str) for x in array.flat):
        with suppress(TypeError, ValueError):  # a table with dummies or nullable columns
            array = np.array(
                (item if hasattr(item, "astype") else array).astype("float64"), order="C"
            )
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"the data must be numbers, got {array.dtype}: number the classes from 0, and encode "
            "any text or dates"
        )
    is_plain = array.dtype.kind != "u" or array.itemsize == 1  # torch can do little with the others
    return torch.from_numpy(
        array.astype(array.dtype.newbyteorder("=") if is_plain else np.int64, copy=False)
    )


def columns_of(table: Any) -> list[str] | None:
    names = list(getattr(table, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def by_name(x: Any, columns: list[str] | None) -> Any:
    """Return a table with these columns in this order, and anything else as it is."""
    if columns is None or (own := columns_of(x)) in (None, columns):
        return x
    if missing := [name for name in columns if name not in own]:
        raise ValueError(
            f"the table lacks the columns {missing}, which the posterior was trained on. For "
            "dummies of levels that it does not have, add columns of zeros."
        )
    return x[columns]


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def arity(model: nn.Module) -> tuple[int, float]:
    """Return how many inputs the model needs, and how many it can take by position."""
    method = getattr(model.forward, "__func__", None)
    return _arity_of(model.forward, 0) if method is None else _arity_of_method(method, 1)


def _arity_of(function: Any, bound: int) -> tuple[int, float]:
    try:
        parameters = list(inspect.signature(function).parameters.values())
        parameters = parameters[bound * (parameters[0].kind != parameters[0].VAR_POSITIONAL) :]
    except (TypeError, ValueError, IndexError):  # a scripted model may not say
        return 1, 1
    inputs = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD and p.name not in LABELS]
    takes_any = any(p.kind == p.VAR_POSITIONAL for p in parameters)
    return sum(p.default is p.empty for p in inputs), np.inf if takes_any else len(inputs)


_arity_of_method = functools.lru_cache(_arity_of)


def _call(inputs: Any, takes: float) -> Call:
    if isinstance(inputs, Mapping):
        y = next((inputs[name] for name in LABELS if name in inputs), None)
        others = {name: x for name, x in inputs.items() if name not in LABELS}
        return Call((), others, y, y is not None)
    return Call(tuple(inputs) if is_sequence(inputs) and takes > 1 else (inputs,), {})


def from_batch(batch: Any, needs: int, takes: float) -> Call:
    if isinstance(batch, Call):
        return batch
    if not is_sequence(batch):
        return _call(batch, takes)
    used = max(needs, 1) if isinstance(batch[0], Tensor) else 1
    if isinstance(batch[0], Tensor) and used < min(len(batch) - 1, takes):
        _warn(
            f"of each batch's {len(batch)} items the model gets only the first {used}. If more are "
            "inputs, nest them, as in ((x, mask), y), or pass them by name in a dict."
        )
    call = _call(batch[0] if used == 1 else batch[:used], takes)
    if len(extras := tuple(x for x in batch[used:] if isinstance(x, Tensor))) > 1:
        return call._replace(extras=extras)
    return call._replace(y=(extras or batch)[-1]) if len(batch) > used else call


def _cut(whole: Call, batch_size: int | None, run: Callable[[Call], Tensor]) -> Iterator[Call]:
    lengths = {len(x) for x in whole._replace(y=None).tensors() if x.dim()}
    is_whole = any(map(is_packed, tree_leaves(whole, is_packed)))
    rows = lengths.pop() if len(lengths) == 1 and not is_whole else 0
    if batch_size is None or rows <= batch_size or not rows_are_apart(whole, batch_size, run):
        yield whole
        return
    if whole.y is not None and len(whole.y) != rows:
        raise ValueError(f"there are {rows} inputs and {len(whole.y)} targets: give one for each")
    starts = list(range(0, rows, batch_size))
    if rows % batch_size == 1 and batch_size > 2:  # a model may squeeze a single row away
        starts[-1] -= 1
    for first, end in itertools.pairwise([*starts, rows]):
        yield whole.rows(first, end)


def rows_are_apart(whole: Call, batch_size: int, run: Callable[[Call], Tensor]) -> bool:
    """Try whether a row's output depends on that row alone, as it does not along time."""
    end = 4 if batch_size >= 4 else 2
    try:
        together, alone = run(whole.rows(0, end)), run(whole.rows(end // 2, end))
        if len(together) != end or together[end // 2 :].shape != alone.shape:
            return False
        if _agree(together[end // 2 :], alone):
            return True
        return not _agree(run(whole.rows(end // 2, end)), alone)  # the model may be random
    except Exception:  # a real fault shows again on the whole input
        return False


def _agree(first: Tensor, second: Tensor) -> bool:
    tolerance = 1e-2 if first.element_size() > 2 else 3e-2  # float32 may come from narrower kernels
    first, second = first.float().nan_to_num(0, 0, 0), second.float().nan_to_num(0, 0, 0)
    return not first.numel() or bool((first - second).abs().max() <= tolerance * first.abs().max())


# A language model's outputs are paired with its labels as its own loss pairs them.


def has_token_labels(model: nn.Module, call: Call) -> bool:
    """Say whether there is a label for each token, which the model could take as `labels`."""
    if not isinstance(y := call.y, Tensor) or y.dim() != 2 or y.is_floating_point():
        return False
    try:
        parameters = inspect.signature(model.forward).parameters
    except (TypeError, ValueError):  # a scripted model may not say
        return False
    return "labels" in parameters or (
        bool(_configs(model)) and any(x.kind == x.VAR_KEYWORD for x in parameters.values())
    )


def _configs(model: nn.Module) -> list[Any]:
    configs = (vars(module).get("config") for module in model.modules())
    return [config for config in configs if hasattr(config, "is_encoder_decoder")]


def for_decoder(model: nn.Module, call: Call) -> Call:
    """Give an encoder-decoder its labels, from which it makes its decoder's inputs."""
    if any(name.startswith("decoder_input") for name in call.kwargs):
        return call
    if has_token_labels(model, call) and any(x.is_encoder_decoder for x in _configs(model)):
        return call._replace(kwargs={**call.kwargs, "labels": call.y})
    return call


def may_need_shift(model: nn.Module, call: Call) -> bool:
    """Targets that were given apart are paired as they are, unless they repeat the tokens."""
    if "labels" in call.kwargs or call.y is None or not has_token_labels(model, call):
        return False
    y, tokens = call.y, call.kwargs.get("input_ids", next(iter(call.args), None))
    are_alike = isinstance(tokens, Tensor) and tokens.shape == y.shape
    return call.has_named_labels or (are_alike and bool(((tokens == y) | (y == IGNORED)).all()))


def shifted(labels: Tensor) -> Tensor:
    """Return the label that each position predicts: the next one."""
    return F.pad(labels[:, 1:], (0, 1), value=IGNORED)


def gain_by_shift(output: Any, labels: Tensor) -> Tensor:
    """Return how much nearer to the model's own loss shifted labels come. NaN cannot tell."""
    named = output if isinstance(output, Mapping) else {}
    loss, logits = named.get("loss"), named.get("logits")
    if loss is None or logits is None or logits.shape[:-1] != labels.shape:
        return torch.tensor(-math.inf, device="cpu")
    as_given, next_ones = (
        F.cross_entropy(logits.flatten(0, 1).float(), y.flatten().long())
        for y in (labels, shifted(labels))
    )
    gain = (as_given - loss.mean()).abs() - (next_ones - loss.mean()).abs()
    return gain.where(gain != 0, math.nan)
