"""A sample of a fine-tuned model as an adapter, which peft loads without this package."""

import json
import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from sparse_sgld._files import PathLike, atomic_write
from sparse_sgld._positions import put, take
from sparse_sgld.likelihoods import widened
from sparse_sgld.posterior import Posterior

from .peft_checks import is_read_by_parent, verify

__all__ = ["save_adapter"]

PREFIX = "base_model.model."
NAMED = 6  # tensors in an error
Changes = dict[str, tuple[Tensor, Tensor]]  # positions, and their new values


def save_adapter(
    posterior: Posterior, index: int, folder: PathLike, *, example: Any = None
) -> None:
    """Write one sample in peft's SHiRA format, for `PeftModel.from_pretrained(base, folder)`.

    The format holds sparse changes to the weights of `nn.Linear` layers. Layers with new tensors or
    with buffers, such as a head or a batch normalisation, are stored whole. The adapter is first
    loaded with peft, and its weights are compared with the sample's.

    Args:
        posterior: The posterior of a run with `SparseSGLD.finetune`.
        index: Which sample.
        folder: It is created if need be.
        example: A batch of inputs, on which the outputs are compared too. Without it, a layer whose
            weight is used without a call is looked for only in its parent's source.

    Raises:
        ValueError: If the adapter would not be right. It names the cause, and nothing is written.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(40, 40, bias=False), torch.nn.Linear(40, 2))
        >>> head = model[1].parameters()
        >>> optimizer = SparseSGLD.finetune(model.parameters(), 9, 0.1, new=head, total_steps=1)
        >>> posterior = Posterior(model, optimizer)
        >>> model(torch.randn(9, 40)).square().mean().backward()
        >>> optimizer.step()
        >>> save_adapter(posterior, 0, "adapter")
    """
    samples, model = posterior._held(), posterior._samples.model
    with (
        samples.as_change(index, posterior._collector.unsampled) as (changes, copies, constant),
        tempfile.TemporaryDirectory() as trial,
    ):
        whole = _whole_layers(model, {_layer(name) for name in copies})
        copies = {n: x for n, x in copies.items() if n not in constant or _is_within(n, whole)}
        _refuse_others(model, [name for name in changes if not _is_within(name, whole)], copies)
        rank, targets, whole = _plan(model, changes, whole)
        sample = _Sample(model, changes, copies)
        tensors = {n: sample[n] for n in model.state_dict() if _is_within(n, whole)}
        for layer in targets:
            weight, (positions, new) = _weight(model, layer), changes[f"{layer}.weight"]
            sizes = widened(new) - widened(take(weight, positions.to(weight.device)).cpu())
            indices, values = _padded(positions, sizes, weight.shape, rank)
            tensors |= {f"{layer}.shira_indices": indices, f"{layer}.shira_weight": values}
        named = {PREFIX + name: tensor for name, tensor in tensors.items()}
        files = {
            "adapter_model.safetensors": safetensors.torch.save(named, {"format": "pt"}),
            "adapter_config.json": _config(model, rank, targets, whole),
        }
        _write(Path(trial), files)
        verify(Path(trial), model, sample, targets, example)
    _write(Path(folder), files)


class _Sample(Mapping[str, Tensor]):
    """The tensors in which a sample differs from the model. Each is made when it is asked for."""

    def __init__(self, model: nn.Module, changes: Changes, copies: dict[str, Tensor]) -> None:
        self._base, self._changes, self._copies = model.state_dict(), changes, copies

    def __getitem__(self, name: str) -> Tensor:
        tensor = self._copies.get(name, self._base[name]).cpu().contiguous().clone()
        if name in self._changes:
            put(tensor, *self._changes[name])
        return tensor

    def __iter__(self) -> Iterator[str]:
        return iter([*self._changes, *self._copies])

    def __len__(self) -> int:
        return len(self._changes) + len(self._copies)


def _plan(model: nn.Module, changes: Changes, whole: set[str]) -> tuple[int, list[str], set[str]]:
    """Return the adapter's rank, the layers with sparse changes, and those that are stored whole.

    Every layer must hold rank × (inputs + outputs) changes, and at most as many as weights.
    """
    shapes = {
        _layer(n): _weight(model, _layer(n)).shape for n in changes if not _is_within(n, whole)
    }
    ranks = {n: -(-len(changes[f"{n}.weight"][0]) // sum(shape)) for n, shape in shapes.items()}
    rank = max((own for name, own in ranks.items() if _fits(shapes[name], own)), default=1)
    small = {name for name, shape in shapes.items() if not _fits(shape, max(rank, ranks[name]))}
    whole = _whole_layers(model, whole | small)
    if nested := sorted(name for name in whole if _is_within(_layer(name), whole)):
        raise ValueError(
            f"peft finds layers by the endings of their names, and so would take {nested[0]} and "
            "the block around it for a layer that is stored whole. Give that layer, such as the "
            "head, a name of its own, or save the model that posterior.load_sample gives."
        )
    if not (targets := [name for name in shapes if not _is_within(name, whole)]):
        raise ValueError(
            "the sample has no nn.Linear layer with a sparse change, which an adapter needs. "
            "Use posterior.load_sample, and save the model whole."
        )
    return rank, targets, whole


def _config(model: nn.Module, rank: int, targets: list[str], whole: set[str]) -> bytes:
    config = {
        "peft_type": "SHIRA",
        "r": rank,
        # transformers' own loader drops the positions. Left out, it would draw others at random.
        "mask_type": "stored",
        "target_modules": "|".join(map(re.escape, targets)),  # a list would match by its endings
        "modules_to_save": sorted(whole) or None,
        "inference_mode": True,
        "base_model_name_or_path": getattr(model, "name_or_path", None) or None,
        "auto_mapping": {
            "base_model_class": type(model).__name__,
            "parent_library": type(model).__module__,
        },
    }
    return json.dumps(config, indent=2).encode()


def _write(folder: Path, files: dict[str, bytes]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        for name, contents in files.items():
            stack.enter_context(atomic_write(folder / name)).write(contents)


def _layer(name: str) -> str:
    return name.rpartition(".")[0]


def _weight(model: nn.Module, layer: str) -> Tensor:
    return model.get_submodule(layer).get_parameter("weight").detach()


def _fits(shape: torch.Size, rank: int) -> bool:
    return rank * sum(shape) <= shape.numel()


def _is_within(name: str, layers: set[str]) -> bool:
    return any(name == layer or name.startswith(f"{layer}.") for layer in layers)


def _whole_layers(model: nn.Module, layers: set[str]) -> set[str]:
    """peft finds these layers by the endings of their names, and then wants all that it finds."""
    leaves = {name for name in layers if name and not [*model.get_submodule(name).children()]}
    return {name for name, _ in model.named_modules() if name.endswith(tuple(leaves))}


def _refuse_others(model: nn.Module, changed: list[str], copies: dict[str, Tensor]) -> None:
    uses = Counter(p for _, p in model.named_parameters(remove_duplicate=False))
    tied = {name for name, parameter in model.named_parameters() if uses[parameter] > 1}

    def is_held(name: str) -> bool:
        is_linear = type(model.get_submodule(_layer(name))) is nn.Linear
        return is_linear and name.endswith(".weight") and not is_read_by_parent(model, _layer(name))

    whole = _whole_layers(model, {_layer(name) for name in copies})
    others = [name for name in changed if name in tied or not is_held(name)]
    others += [name for name in copies if name in tied or not _is_within(name, whole)]
    if others:
        listed = ", ".join(others[:NAMED])
        rest = ", ".join(dict.fromkeys(re.sub(r"\.\d+\.", ".*.", x) for x in others[NAMED:]))
        raise ValueError(
            "an adapter holds changes only to the untied weights of nn.Linear layers that the "
            f"model calls, but this sample also changes {listed}{', ' * bool(rest)}{rest}. Keep "
            "them frozen, with requires_grad_(False), before you build the sampler. If one was "
            "drawn at random on loading, first save that model and load it again."
        )


def _padded(
    positions: Tensor, values: Tensor, shape: tuple[int, ...], rank: int
) -> tuple[Tensor, Tensor]:
    """Return rows and columns, and changes, filled up with zeros at other positions."""
    wanted = rank * sum(shape)
    others = torch.arange(wanted, device="cpu")
    others = others[~torch.isin(others, positions)][: wanted - len(positions)]
    positions, order = torch.cat([positions, others]).sort()
    values = torch.cat([values, values.new_zeros(len(others))])[order]
    return torch.stack([positions // shape[1], positions % shape[1]]).int(), values
