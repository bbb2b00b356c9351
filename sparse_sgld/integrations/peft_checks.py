"""Finding out whether an adapter would give the sample's outputs."""

import ast
import inspect
import re
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld._copying import copied
from sparse_sgld.pruning.example import Example, agree, watching

_NOT_IN_FORWARD = re.compile("init|reset|tie|load|prune|resize")
_NOT_VALUES = "dtype", "device", "shape", "size"


def is_read_by_parent(model: nn.Module, name: str) -> bool:
    """Say whether the parent's code uses a layer's weight itself, and so would miss an adapter."""
    above, _, own = name.rpartition(".")
    parent = model.get_submodule(above)
    if isinstance(parent, nn.MultiheadAttention | nn.TransformerEncoderLayer):
        return True
    return any(own in _weights_read(method) for method in _methods(type(parent)))


def _methods(kind: type) -> Iterator[ast.AST]:
    for base in (base for base in kind.__mro__[:-1] if not base.__module__.startswith("torch.")):
        for name, method in vars(base).items():
            if inspect.isfunction(method) and not _NOT_IN_FORWARD.search(name):
                try:
                    yield ast.parse(textwrap.dedent(inspect.getsource(method)))
                except (OSError, SyntaxError):  # typed at a prompt: only an example can tell
                    continue


def _weights_read(method: ast.AST) -> set[str]:
    found = set()
    for node in ast.walk(method):
        is_type_check = isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
        if not is_type_check and getattr(node, "attr", None) not in _NOT_VALUES:
            for child in ast.iter_child_nodes(node):
                match child:
                    case ast.Attribute(ast.Attribute(ast.Name("self"), layer), "weight"):
                        found.add(layer)
    return found


def verify(
    folder: Path, base: nn.Module, sample: Mapping[str, Tensor], targets: list[str], example: Any
) -> None:
    """Load an adapter with peft, and raise unless it gives the tensors in which `sample` differs.

    With an example, it must also give the sample's outputs.
    """
    try:
        import peft
    except ImportError:
        warnings.warn("install peft to have the adapter verified", RuntimeWarning, stacklevel=3)
        return
    with torch.random.fork_rng([]), torch.no_grad(), warnings.catch_warnings(action="ignore"):
        try:
            loaded = peft.PeftModel.from_pretrained(copied(base), folder, torch_device="cpu").eval()
            wrong = [name for name in sample if not _holds(loaded.base_model.model, name, sample)]
        except Exception as error:  # whatever peft makes of these names
            raise _refusal(f"peft cannot load it ({type(error).__name__}: {error})") from error
        if wrong:
            raise _refusal(f"peft loads other values for {', '.join(wrong)}")
        if example is not None:
            _compare_outputs(loaded, copied(base).eval(), sample, targets, Example.of(example))


def _holds(adapted: Any, name: str, sample: Mapping[str, Tensor]) -> bool:
    layer = adapted
    *path, own = name.split(".")
    for step in path:
        layer = getattr(layer, step)
        layer = layer.modules_to_save["default"] if "modules_to_save" in layer._modules else layer
    found = getattr(layer, own)
    if hasattr(layer, "get_delta_weight") and own == "weight":
        found = found + layer.get_delta_weight("default").to_dense().to(found.device)
    return agree([sample[name]], [found], _tolerance([sample[name]]) / 10)


def _compare_outputs(
    loaded: Any, model: nn.Module, sample: Mapping[str, Tensor], targets: list[str], batch: Example
) -> None:
    for name, values in sample.items():
        layer, _, own = name.rpartition(".")
        tensor = getattr(model.get_submodule(layer), own)
        tensor.data = values.to(tensor.device)
    idle = {model.get_submodule(name): name for name in targets}
    device = next(model.parameters()).device
    batch = batch.map(lambda x: x.to(device))

    def note(layer: nn.Module, _: Any) -> None:
        idle.pop(layer, None)

    with watching(list(idle), before=note):
        expected = batch.run(model)
    if not agree(expected, batch.run(loaded), _tolerance(model.parameters())):
        cause = f". The model does not call {', '.join(idle.values())}: freeze those" * bool(idle)
        raise _refusal(f"its outputs on the example are not the sample's{cause}")


def _tolerance(tensors: Iterable[Tensor]) -> float:
    bits = [torch.finfo(x.dtype).eps for x in tensors if x.is_floating_point()]
    return max(10 * max(bits, default=0), 1e-3)


def _refusal(cause: str) -> ValueError:
    return ValueError(
        f"the adapter was not written, because {cause}. You can also use posterior.load_sample, "
        "and save the model whole."
    )
