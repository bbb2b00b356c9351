"""The first state of a parameter that joins a sampler, and which parameters are refused."""

import warnings

import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._kernels.entries import Entry
from sparse_sgld._rules.draws import MAX_TENSOR_SIZE

from .centers import centered_now


def check_parameter(parameter: Tensor, name: str) -> None:
    if torch.nn.parameter.is_lazy(parameter):
        raise ValueError("a lazy parameter has no shape yet: run one forward pass first")
    problem = _shards.problem_with(parameter)
    if parameter.layout != torch.strided:
        problem = "is stored sparse: sample the dense model, and call to_sparse afterwards"
    elif parameter.is_complex():
        problem = "is complex: hold its real and imaginary parts as real parameters"
    elif parameter.requires_grad and parameter.element_size() < 2:
        problem = "has 8 bits a weight: sample it in 16 bits or more"
    elif parameter.numel() > MAX_TENSOR_SIZE:
        problem = f"has more than {MAX_TENSOR_SIZE:,} weights: split it into several tensors"
    if problem:
        raise ValueError(f"SparseSGLD cannot sample {name}, which {problem}")


def first_entry(
    parameter: Tensor, init: str, sparse: bool, centered: bool, has_budget: bool
) -> Entry:
    entry: Entry = {"sparse": sparse}
    nothing = torch.zeros(0, dtype=torch.int64, device=parameter.device)
    if centered:
        # No weight has changed yet, so a budget has nothing to thin, and starts out empty.
        is_full = init == "full" and not has_budget and parameter.requires_grad
        return centered_now(
            parameter, entry if is_full or not sparse else entry | {"active": nothing}
        )
    if sparse and init == "nonzero":
        entry["active"] = (_shards.local(parameter) != 0).reshape(-1).nonzero().view(-1)
    elif sparse and init == "empty" and parameter.requires_grad:
        entry["active"] = nothing
    return entry


def check_entries(entries: dict[Tensor, Entry], names: dict[Tensor, str], init: str) -> None:
    for parameter in entries:
        # `torch.nn.utils.prune` keeps its zeros in a buffer, where an optimizer cannot see them.
        if init == "nonzero" and names[parameter].endswith("_orig"):
            raise ValueError(
                f'init="nonzero" cannot see the zeros of {names[parameter]}, which a hook applies: '
                "call torch.nn.utils.prune.remove on its module first"
            )


def warn_if_nothing_is_zero(counts: dict[Tensor, int]) -> None:
    if counts and all(count == parameter.numel() for parameter, count in counts.items()):
        warnings.warn(
            'init="nonzero" found no zero weight, so all start active. If the model was pruned '
            "with torch.nn.utils.prune, call prune.remove on its modules first.",
            RuntimeWarning,
            stacklevel=5,
        )
