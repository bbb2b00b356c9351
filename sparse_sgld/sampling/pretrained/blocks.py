"""A model's blocks, and passes that skip those which have run before."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from sparse_sgld._calling.inputs import cloned


def blocks_in(module: nn.Module, prefix: str = "") -> Iterator[str]:
    """Name the items of the outermost lists and sequences of modules."""
    for name, child in module.named_children():
        is_item = isinstance(module, nn.ModuleList | nn.Sequential)
        if is_item and not isinstance(child, nn.ModuleList | nn.Sequential):
            yield prefix + name
        else:
            yield from blocks_in(child, f"{prefix}{name}.")


class Shortcut:
    """What one batch has given so far: the last result of each list of blocks.

    Each block that has run returns that, whatever it is given. This is right if a block's result
    goes only to the next, which the caller has to check.
    """

    def __init__(self) -> None:
        self._finished, self.results = set[str](), dict[str, Any]()

    @contextmanager
    def taken(self, blocks: dict[str, nn.Module], is_final: Callable[[], bool]) -> Iterator[None]:
        """`is_final` says whether all that has run so far will stay as it is."""
        skipped = set(self._finished)

        def calling(name: str, block: nn.Module) -> Callable[..., Any]:
            owner, run = name.rpartition(".")[0], block._call_impl

            def call(*args: Any, **kwargs: Any) -> Any:
                if name in skipped:
                    return cloned(self.results[owner])
                result = run(*args, **kwargs)
                if is_final():
                    self._finished.add(name)
                    self.results[owner] = cloned(result)
                return result

            return call

        try:
            for name, block in blocks.items():
                vars(block)["_call_impl"] = calling(name, block)
            yield
        finally:
            for block in blocks.values():
                vars(block).pop("_call_impl", None)
