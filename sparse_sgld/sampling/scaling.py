"""Sampling a regression on standardised targets, and folding their scale into its last layer."""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from sparse_sgld._calling.inputs import Call
from sparse_sgld._modules import precision_of
from sparse_sgld.likelihoods import Gaussian
from sparse_sgld.posterior.samples import Sample

NEAR_UNIT = 5  # the factor by which targets that cannot be standardised may differ from size 1
UNEVEN = 3  # the factor by which several targets' spreads may differ, and still share one noise
COARSEST = 0.25  # the widest gap that the dtype may leave between outputs, over the targets' spread


@dataclass
class Scaling:
    head: nn.Linear
    noise: Tensor  # the logarithm of its standard deviation
    center: Tensor  # of each output
    scale: float

    def standardised(self, y: Tensor) -> Tensor:
        columns = y.reshape(-1, len(self.center))
        return ((columns - self.center) / self.scale).view(y.shape)

    @torch.no_grad()
    def unfold(self, is_trained: bool) -> None:
        """Put into standard units what is in the user's: a trained head, and a fixed noise."""
        if is_trained:
            self.head.weight /= self.scale
            if self.head.bias is not None:
                self.head.bias.sub_(self.center).div_(self.scale)
        if not self.noise.requires_grad:
            self.noise -= math.log(self.scale)

    def folded(self, sample: Sample, live: dict[str, Tensor]) -> Sample:
        """Return a sample in the user's units. `live` names the tensors that it was taken from."""
        maps: dict[Tensor | None, tuple[float, Tensor | float]] = {
            self.head.weight: (self.scale, 0),
            self.head.bias: (self.scale, self.center.cpu()),
            self.noise: (1, math.log(self.scale)),
        }
        tensors = dict(sample.tensors)
        for name in (name for name in live if live[name] in maps):
            (factor, shift), stored = maps[live[name]], tensors[name]
            tensors[name] = replace(
                stored, values=(factor * stored.values + shift).to(live[name].dtype)
            )
        return replace(sample, tensors=tensors)


def scaling_for(
    model: nn.Module, likelihood: Gaussian, call: Call, targets: Tensor
) -> Scaling | None:
    """Return None if the model's output is not a linear layer's, and the targets can do without."""
    head = None if likelihood.heteroscedastic else _head_of(model, likelihood, call)
    columns = targets.double().view(-1, 1 if head is None else head.out_features)
    center, spreads = columns.mean(0), columns.std(0, correction=0)
    if not spreads.any():
        raise ValueError("all targets are the same, so there is nothing to learn: check the data")
    _refuse_too_few_bits(precision_of(model), columns, spreads)
    if head is None or head.bias is None:
        is_near = center.abs().max() < NEAR_UNIT * spreads.max()
        if not (is_near and (head is not None or 1 / NEAR_UNIT < spreads.max() < NEAR_UNIT)):
            raise ValueError(
                f"the targets have mean {float(center.mean()):.3g} and standard deviation "
                f"{float(spreads.mean()):.3g}, and the model does not end in an nn.Linear with a "
                "bias that could take that scale. Standardise them."
            )
        center = torch.zeros_like(center)
    if spreads.max() > UNEVEN * spreads.min():
        warnings.warn(
            f"the outputs share one noise, but their targets' standard deviations run from "
            f"{float(spreads.min()):.3g} to {float(spreads.max()):.3g}, so some intervals will be "
            "too narrow. Standardise each target.",
            RuntimeWarning,
            stacklevel=4,
        )
    if head is None:
        return None
    scale = float(spreads.square().mean().sqrt())
    return Scaling(head, likelihood.log_std, center.to(targets.dtype).to(head.weight.device), scale)


def _refuse_too_few_bits(dtype: torch.dtype, columns: Tensor, spreads: Tensor) -> None:
    """The samples give their outputs in the targets' units, and in the model's precision."""
    limits, largest = torch.finfo(dtype), columns.abs().amax(0)
    is_coarse = (limits.eps * largest > COARSEST * spreads) & (spreads > 0)
    if largest.max() > limits.max / 2 or is_coarse.any():
        raise ValueError(
            f"the targets reach {float(largest.max()):.3g} and have a standard deviation of "
            f"{float(spreads.min()):.3g}, which a model in {dtype} cannot express. Standardise "
            "them, or give the model more bits."
        )


@torch.no_grad()
def _head_of(model: nn.Module, likelihood: Gaussian, call: Call) -> nn.Linear | None:
    """Return the plain linear layer whose output is the model's, and which nothing else shares."""
    outputs: list[tuple[nn.Linear, Tensor]] = []
    layers = [x for x in model.modules() if type(x) is nn.Linear and "weight" in x._parameters]
    hooks = [
        x.register_forward_hook(lambda x, _, y: outputs.append((x, y.clone()))) for x in layers
    ]
    try:
        output = likelihood.read(model(*call.args, **call.kwargs))
    finally:
        for hook in hooks:
            hook.remove()
    if not outputs or not torch.equal(outputs[-1][1].flatten(), output.flatten()):
        return None
    head = outputs[-1][0]
    uses = sum(p is head.weight for _, p in model.named_parameters(remove_duplicate=False))
    is_alone = uses == sum(layer is head for layer, _ in outputs) == 1
    return head if is_alone and all(p.requires_grad for p in head.parameters()) else None
