"""Which positions of which layers belong together, as torch-pruning's dependency graph has it."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch_pruning
from torch import Tensor, nn
from torch_pruning.dependency import index_mapping, shape_infer
from torch_pruning.ops import OPTYPE

from sparse_sgld._modules import is_transposed_linear

from .example import Example, watching
from .layers import IN, OUT, PICKED, dims_of, head_size, projections, sides_of, unit_dim, width


class Source(nn.Module):
    """Stands for one of the model's inputs in the graph, which otherwise starts at the layers."""

    def __init__(self, x: Tensor, first: nn.Module | None) -> None:
        super().__init__()
        choices = [x.shape[1], x.shape[-1], x[0].numel()] if x.dim() > 1 else [x.numel()]
        read = None if first is None else width(first, IN)
        self.out_features = read if read in choices else choices[0]

    def forward(self, x: Tensor) -> Tensor:
        return x.detach().requires_grad_().clone()


class Link(NamedTuple):
    """Positions of a layer's side, and for each the one of the group's units that it is."""

    layer: nn.Module
    side: str
    positions: Sequence[int] | np.ndarray
    units: Sequence[int] | np.ndarray


class Group(NamedTuple):
    links: list[Link]
    obstacle: str | None = None  # why its units cannot go
    attention: nn.Module | None = None


class _Widths(torch_pruning.BasePruningFunc):
    """Tells torch-pruning of a layer that it does not know. It is never asked to prune."""

    def prune_out_channels(self, layer: nn.Module, idxs: Sequence[int]) -> None: ...

    def prune_in_channels(self, layer: nn.Module, idxs: Sequence[int]) -> None: ...

    def get_out_channels(self, layer: nn.Module) -> int:
        return width(layer, OUT)

    def get_in_channels(self, layer: nn.Module) -> int | None:
        return None if isinstance(layer, Source) else width(layer, IN)


class Graph:
    def __init__(self, model: nn.Module, example: Example, called: list[nn.Module]) -> None:
        """`called` lists the layers that run on the example, in their order."""
        self.model, self.called = model, called
        self.names = {module: name for name, module in model.named_modules()}
        first = next((layer for layer in called if IN in dims_of(layer)), None)
        self.sources = [Source(x, first) for x in example.reals()]
        unknown = {Source} | {type(layer) for layer in called if is_transposed_linear(layer)}

        def forward(*_: Any) -> list[Tensor]:
            sources = iter(self.sources)
            outputs = example.map_reals(lambda x: next(sources)(x)).run(model)
            return [output.clone() for output in outputs if output.requires_grad]

        # An operation in place on a layer's own output would erase the layer from the graph.
        with watching(called, lambda _, __, output: _cloned(output)), torch.enable_grad():
            self._graph = _traced(nn.ModuleList([model, *self.sources]), forward, unknown)

    def groups(self) -> Iterator[Group]:
        """Yield groups until every input, and every layer that makes units, is in one."""
        done: set[nn.Module] = set()
        for module in self.model.modules():
            if (group := self._heads(module)) is not None:
                done.update(link.layer for link in group.links if link.side == OUT)
                yield group
        for layer in (*self.sources, *filter(dims_of, self.called)):
            if layer not in done:
                group = self._gated(layer) or self._group(layer)
                done.update(
                    link.layer
                    for link in group.links
                    if link.side == OUT and len(link.positions) == width(link.layer, OUT)
                )
                yield group

    def _group(self, root: nn.Module) -> Group:
        graph, positions = self._graph, list(range(width(root, OUT)))
        links, obstacles = [Link(root, OUT, positions, positions)], list[str]()
        if root not in graph.module2node:
            return Group(links, "no gradient leads from them to an output")
        items = []
        with contextlib.suppress(Exception):  # the surrogate tells whether what was found is enough
            handler = graph.get_pruner_of_module(root).prune_out_channels
            items = graph.get_pruning_group(root, handler, positions).items
        for item in items:
            layer, kind = item.dep.target.module, item.dep.target.type
            side = OUT if graph.is_out_channel_pruning_fn(item.dep.handler) else IN
            if kind == OPTYPE.OUTPUT:
                obstacles.insert(0, "they are outputs")
            elif kind == OPTYPE.PARAMETER:
                name = next(name for name, p in self.model.named_parameters() if p is layer)
                obstacles.append(f"they meet {name}, which is not in a layer that can be narrowed")
            elif layer in self.names and not _ignores_width(layer):
                if side not in sides_of(layer) or (side == IN and hasattr(layer, PICKED)):
                    obstacles.append(f"they meet {self.names[layer]}, a {type(layer).__name__}")
                elif None in item.root_idxs or not 0 <= min(item.idxs) <= max(item.idxs) < width(
                    layer, side
                ):
                    obstacles.append(f"their way into {self.names[layer]} is not understood")
                else:
                    links.append(Link(layer, side, item.idxs, item.root_idxs))
            elif isinstance(layer, Source) and layer is not root:
                obstacles.append("they are combined with an input")
        return Group(links, next(iter(obstacles), None))

    def _gated(self, layer: nn.Module) -> Group | None:
        """Return the units of a linear layer that makes their gates and then their values."""
        size, readers = width(layer, OUT), self._readers_of(layer)
        if IN not in dims_of(layer) or unit_dim(layer) != -1 or len(readers) != 1:
            return None
        if 2 * width(reader := readers.pop(), IN) != size:
            return None
        units = np.arange(size // 2)
        both = Link(layer, OUT, np.arange(size), np.tile(units, 2))
        return Group([both, Link(reader, IN, units, units)])

    def _heads(self, module: nn.Module) -> Group | None:
        """Return the heads of an attention module: what its projections hand to one reader."""
        size = head_size(module)
        own = [layer for layer in self.called if layer in projections(module)] if size else []
        if size is None or not own or len(readers := self._readers_of(own[0])) != 1:
            return None
        makers = [layer for layer in own if self._readers_of(layer) == readers]
        reader = readers.pop()
        read = width(reader, IN)
        count = min(read, *(width(layer, OUT) for layer in makers)) // size  # fewer keys, if shared
        if not count or read % (count * size):
            return None
        links = [Link(reader, IN, np.arange(read), np.arange(read) * count // read)]
        for layer in makers:
            positions = np.arange(width(layer, OUT))
            # One layer for queries, keys and values holds them in turn, or else head by head.
            by_head = self.names[layer].endswith("query_key_value")
            block = len(positions) if by_head else min(len(positions), read)
            links.append(Link(layer, OUT, positions, positions % block * count // block))
        return Group(links, attention=module)

    def _readers_of(self, layer: nn.Module) -> set[nn.Module]:
        """Return the mixing layers that a layer's output reaches first."""
        node = self._graph.module2node.get(layer)
        readers, seen, todo = set(), set(), list(node.outputs) if node else []
        while todo:
            if (node := todo.pop()) not in seen:
                seen.add(node)
                if isinstance(node.module, nn.Module) and IN in dims_of(node.module):
                    readers.add(node.module)
                else:
                    todo += node.outputs
        return readers


def _traced(modules: nn.Module, forward: Callable[..., Any], unknown: set[Any]) -> Any:
    """Build the graph. A split or reshape that torch-pruning cannot follow is taken to keep the
    positions, so that the surrogate refuses just the units that pass through it."""
    graph = torch_pruning.DependencyGraph()
    pruners = {kind: _Widths() for kind in unknown}
    try:
        graph.build_dependency(modules, None, forward, customized_pruners=pruners, verbose=False)
    except (ArithmeticError, TypeError, IndexError):
        if not hasattr(graph, "module2node"):
            raise
        for module, node in graph.module2node.items():
            alone = copy.copy(graph)
            alone.module2node = {module: node}
            try:
                shape_infer.init_shape_information(alone)
                index_mapping.update_index_mapping(alone)
            except (ArithmeticError, TypeError, IndexError):
                node.type = OPTYPE.ELEMENTWISE
    return graph


def _cloned(output: Any) -> Any:
    return output.clone() if isinstance(output, Tensor) else output


def _ignores_width(layer: nn.Module) -> bool:
    return isinstance(layer, nn.PReLU) and layer.num_parameters == 1
