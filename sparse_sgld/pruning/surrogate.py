"""A surrogate for the model, on which removals are tried before they are believed.

The dependency graph takes every operation that it does not know to treat each unit on its own.
A softmax, a shuffle or a width written into `forward` does not. The surrogate has random weights,
so that no trained zero hides such a fault, and it is on the CPU, where rounding is predictable.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from sparse_sgld._copying import copied
from sparse_sgld._rules.units import Flags
from sparse_sgld._shards import is_sharded

from .example import Example, agree, watching
from .layers import OUT, dims_of, own_tensors, sides_of, unit_dim
from .layout import Family, layout_of

TOLERANCE = 1e-3
NOT_EXACT = "removing them would change the outputs, or `forward` fixes their number"


class Surrogate:
    def __init__(self, model: nn.Module, example: Example) -> None:
        from .graph import Graph

        if any(map(is_sharded, model.parameters())):
            raise ValueError("whole units need an unsharded model: use DistributedDataParallel")
        self.model = copied(model, _on_cpu).eval()
        self.example = example.map(_on_cpu).jittered()
        self._draw_weights()
        called: dict[nn.Module, None] = {}
        layers = filter(sides_of, self.model.modules())
        try:
            with watching(layers, before=lambda layer, _: called.setdefault(layer)):
                outputs = self.example.run(self.model)
        except Exception as error:
            raise ValueError(
                f"the model does not run on the example ({type(error).__name__}: {error}). Pass "
                "one batch of inputs without labels: a tensor, or a tuple or dict of arguments. "
                "It is run on a float32 copy of the model on the CPU."
            ) from error
        if not any(output.is_floating_point() for output in outputs):
            raise ValueError("the model must return real tensors, alone or in a tuple or dict")
        self.layout = layout_of(Graph(self.model, self.example, list(called)))
        attention = (x for x in self.model.modules() if isinstance(x, nn.MultiheadAttention))
        ran = {*called, *(x.out_proj for x in attention)}  # which is read, and not called
        self.idle = [n for n, x in self.model.named_modules() if sides_of(x) and x not in ran]

    @torch.no_grad()
    def _draw_weights(self) -> None:
        generator = torch.Generator().manual_seed(0)
        for parameter in self.model.parameters():
            parameter.requires_grad_(parameter.is_floating_point())
        for layer in filter(sides_of, self.model.modules()):
            for name, x in own_tensors(layer).items():
                if x.dim() > 1:
                    inputs = x.numel() / x.shape[dims_of(layer).get(OUT, 0)]
                    x.normal_(
                        0,
                        1 if isinstance(layer, nn.Embedding) else inputs**-0.5,
                        generator=generator,
                    )
                elif x.is_floating_point():  # mostly positive, so that few ReLUs are dead
                    low = {"weight": 0.5, "running_var": 0.5, "running_mean": -0.5}.get(name, 0)
                    x.uniform_(low, low + 0.6, generator=generator)

    def operations(self) -> tuple[int, dict[str, int]]:
        """Return the multiply-adds of a forward pass, and those inside each module."""
        from torch.utils.flop_counter import FlopCounterMode

        names = {module: name for name, module in self.model.named_modules()}
        counter, inside = FlopCounterMode(display=False), defaultdict[str, int](int)

        def tally(sign: int) -> Callable[..., None]:
            def hook(module: nn.Module, *_: Any) -> None:
                inside[names[module]] += sign * (counter.get_total_flops() // 2)

            return hook

        # Fused attention is not counted, and without gradients torch's own layers choose it.
        with (
            watching(names, tally(1), tally(-1)),
            sdpa_kernel(SDPBackend.MATH),
            torch.enable_grad(),
            counter,
        ):
            self.example.run(self.model)
        return counter.get_total_flops() // 2, inside

    def removable(self, families: list[Family], choices: Sequence[Flags]) -> list[Family]:
        """Return the families that every choice narrows exactly. The rest get an obstacle."""
        good: list[Family] = []
        todo = [families] if families else []
        while todo:
            some = todo.pop()
            others = ~self.layout.flags(good + some)
            if all(self._is_exact(on | others) for on in choices):
                good += some
            elif len(some) == 1:
                some[0].obstacle = NOT_EXACT
            else:
                todo += some[len(some) // 2 :], some[: len(some) // 2]
        return good

    @torch.no_grad()
    def _is_exact(self, on: Flags) -> bool:
        try:
            with warnings.catch_warnings(action="ignore"):
                narrow = self._trace(self.layout.narrow(copied(self.model), on), {})
        except Exception:  # whatever the user's `forward` makes of a wrong width
            return False
        masked = self._trace(self.layout.mask(copied(self.model), on), self.layout.kept(on))
        return agree(masked, narrow, TOLERANCE)

    def _trace(self, model: nn.Module, kept: dict[str, dict[str, Tensor]]) -> list[Tensor]:
        """Return what each mixing layer makes of the `kept` units, and then the outputs."""
        names = {model.get_submodule(n): n for n, x in self.model.named_modules() if dims_of(x)}
        seen = []

        def note(layer: nn.Module, _: Any, output: Any) -> None:
            if isinstance(output, Tensor):
                stays = kept.get(names[layer], {}).get(OUT)
                output = output.movedim(unit_dim(layer), 0)
                seen.append(output.clone() if stays is None else output[stays])

        with watching(names, note):
            outputs = self.example.run(model)
        return seen + outputs

    def separates(self, family: Family, half: Flags) -> bool:
        """Say whether inputs that are off go unused: then two halves share no input."""
        used, others = [], ~self.layout.flags([family])
        for on in (half, ~half):
            model = self.layout.mask(copied(self.model), on | others)
            with torch.enable_grad():
                example = self.example.map_reals(lambda x: x.detach().requires_grad_())
                total = sum(x.sin().sum() for x in example.run(model) if x.requires_grad)
                x = example.reals()[self.layout.families.index(family)]
                used.append(torch.autograd.grad(total, x)[0] != 0)  # type: ignore[arg-type]
        return not (used[0] & used[1]).any()


def _on_cpu(tensor: Tensor) -> Tensor:
    is_narrow = tensor.is_floating_point() and tensor.element_size() < 4
    return tensor.detach().cpu().to(torch.float32 if is_narrow else tensor.dtype, copy=True)
