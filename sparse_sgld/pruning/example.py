"""Calling a model on a user's example, and comparing what comes out."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only


class Example(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @classmethod
    def of(cls, example: Any) -> "Example":
        if isinstance(example, Mapping):
            return cls((), dict(example))
        if isinstance(example, Tensor | tuple | list):
            return cls((example,) if isinstance(example, Tensor) else tuple(example), {})
        raise TypeError(
            "example must be a batch of the model's inputs: a tensor, or a tuple or dict of its "
            f"arguments, got {type(example).__name__}"
        )

    def map(self, function: Callable[[Tensor], Tensor]) -> "Example":
        return tree_map_only(Tensor, function, self)

    def map_reals(self, function: Callable[[Tensor], Tensor]) -> "Example":
        return self.map(lambda x: function(x) if x.is_floating_point() else x)

    def reals(self) -> list[Tensor]:
        return [x for x in tree_leaves(self) if isinstance(x, Tensor) and x.is_floating_point()]

    def jittered(self) -> "Example":
        """Return another input, so that an example of zeros hides nothing."""
        generator = torch.Generator().manual_seed(0)
        # Less than 1, since a model may read whole numbers from real ones.
        return self.map_reals(
            lambda x: x + 0.9 * torch.rand(x.shape, generator=generator, device="cpu").to(x)
        )

    def run(self, model: nn.Module) -> list[Tensor]:
        """Return the model's output tensors. A random model draws the same each time."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            args, kwargs = self.map(torch.clone)  # which the model may overwrite
            return list(_tensors_in(model(*args, **kwargs)))


def _tensors_in(output: Any) -> Iterator[Tensor]:
    if isinstance(output, Tensor):
        yield output
    elif isinstance(output, Mapping):  # a cache holds heads, and goes back into the same model
        yield from _tensors_in([x for name, x in output.items() if name != "past_key_values"])
    elif isinstance(output, tuple | list):
        for item in output:
            yield from _tensors_in(item)
    elif dataclasses.is_dataclass(output) or isinstance(output, torch.distributions.Distribution):
        yield from _tensors_in(getattr(output, "__dict__", {}))


def agree(first: list[Tensor], second: list[Tensor], tolerance: float) -> bool:
    """Say whether tensors are the same to a `tolerance` relative to their norms. NaN is not."""
    if [x.shape for x in first] != [x.shape for x in second]:
        return False
    for a, b in zip(first, second, strict=True):
        a, b = a.cpu().double(), b.cpu().double()
        if not (a - b).where(a != b, 0).norm() <= tolerance * a.nan_to_num(0, 0, 0).norm():
            return False
    return True


@contextlib.contextmanager
def watching(
    modules: Iterable[nn.Module],
    after: Callable[..., Any] | None = None,
    before: Callable[..., Any] | None = None,
) -> Iterator[None]:
    """Hook the modules' calls for the length of a block."""
    with contextlib.ExitStack() as hooks:
        for module in modules:
            if before is not None:
                hooks.enter_context(module.register_forward_pre_hook(before))
            if after is not None:
                hooks.enter_context(module.register_forward_hook(after))
        yield
