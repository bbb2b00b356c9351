"""A sample of a fine-tuned model as an adapter, which peft loads without this package."""

import json
import re
from collections import Counter
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn

from sparse_sgld._files import PathLike, atomic_write
from sparse_sgld.posterior import Posterior
from sparse_sgld.posterior.sample_set import changed_weights

__all__ = ["save_adapter"]

PREFIX = "base_model.model."
NAMED = 6  # tensors in an error


def save_adapter(posterior: Posterior, index: int, folder: PathLike) -> None:
    """Write one sample in peft's SHiRA format, for `PeftModel.from_pretrained(base, folder)`.

    The format holds sparse changes to the weights of `nn.Linear` layers. Layers with new tensors or
    with buffers, such as a head or a batch normalisation, are stored whole.

    Args:
        posterior: The posterior of a run with `SparseSGLD.finetune`.
        index: Which sample.
        folder: It is created if need be.

    Raises:
        ValueError: If the sample changes other tensors. It names them, and nothing is written.

    Example:
        >>> model = torch.nn.Sequential(torch.nn.Linear(40, 40, bias=False), torch.nn.Linear(40, 2))
        >>> head = model[1].parameters()
        >>> optimizer = SparseSGLD.finetune(model.parameters(), 9, 0.1, new=head, total_steps=1)
        >>> posterior = Posterior(model, optimizer)
        >>> model(torch.randn(9, 40)).square().mean().backward()
        >>> optimizer.step()
        >>> save_adapter(posterior, 0, "adapter")
    """
    with changed_weights(posterior, index) as (model, changes, copies):
        layers = {_layer(name): change for name, change in changes.items()}
        whole = _whole_layers(model, {_layer(name) for name in copies})
        _refuse_others(model, [name for name in changes if not _is_within(name, whole)], copies)
        sparse = {n: model.get_submodule(n) for n in layers if not _is_within(n, whole)}
        # Every layer must hold rank × (inputs + outputs) changes, and at most as many as weights.
        ranks = {n: -(-len(layers[n][0]) // sum(_shape(layer))) for n, layer in sparse.items()}
        rank = max((r for n, r in ranks.items() if _fits(sparse[n], r)), default=1)
        small = {n for n, layer in sparse.items() if not _fits(layer, max(rank, ranks[n]))}
        whole = _whole_layers(model, whole | small)
        targets = [name for name in sparse if not _is_within(name, whole)]
        if not targets:
            raise ValueError(
                "the sample has no nn.Linear layer with a sparse change, which an adapter needs. "
                "Use posterior.load_sample, and save the model whole."
            )
        tensors: dict[str, Tensor] = {}
        for name in targets:
            indices, values = _padded(*layers[name], _shape(sparse[name]), rank)
            tensors |= {f"{name}.shira_indices": indices, f"{name}.shira_weight": values}
        for name, value in model.state_dict().items():
            if _is_within(name, whole):
                tensors[name] = copies.get(name, value).cpu().contiguous().clone()
    config = {
        "peft_type": "SHIRA",
        "r": rank,
        "target_modules": "|".join(map(re.escape, targets)),  # a list would match by its endings
        "modules_to_save": sorted(whole) or None,
        "inference_mode": True,
        "base_model_name_or_path": getattr(model, "name_or_path", None) or None,
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    named = {PREFIX + name: tensor for name, tensor in tensors.items()}
    with (
        atomic_write(Path(folder) / "adapter_config.json") as text,
        atomic_write(Path(folder) / "adapter_model.safetensors") as file,
    ):
        file.write(safetensors.torch.save(named, {"format": "pt"}))
        text.write(json.dumps(config, indent=2).encode())


def _layer(name: str) -> str:
    return name.rpartition(".")[0]


def _shape(layer: nn.Module) -> tuple[int, ...]:
    return tuple(layer.get_parameter("weight").shape)


def _fits(layer: nn.Module, rank: int) -> bool:
    outputs, inputs = _shape(layer)
    return rank * (outputs + inputs) <= outputs * inputs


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
        layer, parent = (model.get_submodule(x) for x in (_layer(name), _layer(_layer(name))))
        # These read their layers' weights without calling the layers, and so miss an adapter.
        is_called = not isinstance(parent, nn.MultiheadAttention | nn.TransformerEncoderLayer)
        return type(layer) is nn.Linear and is_called and name.endswith(".weight")

    whole = _whole_layers(model, {_layer(name) for name in copies})
    others = [name for name in changed if name in tied or not is_held(name)]
    others += [name for name in copies if name in tied or not _is_within(name, whole)]
    if others:
        listed = ", ".join(others[:NAMED])
        rest = ", ".join(dict.fromkeys(re.sub(r"\.\d+\.", ".*.", x) for x in others[NAMED:]))
        raise ValueError(
            "an adapter holds changes to the untied weights of nn.Linear layers only, but this "
            f"sample also changes {listed}{', ' * bool(rest)}{rest}. Keep them frozen, with "
            "requires_grad_(False), before you build the sampler."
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
