"""A posterior as one `nn.Module`, to serve, to export and to differentiate."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld._modules import copied, is_plain_rnn
from sparse_sgld.likelihoods import Likelihood, has_classes

from . import calibration, linearization, summaries
from .calibration import Calibration
from .linearization import Linearization, Variance
from .members import Changes, Copies
from .networks import Tensors, noise_of
from .predictive import Assumed
from .samples import Sample
from .summaries import Outputs


class PosteriorModule(nn.Module):
    """What `Posterior.to_module` returns, and documents."""

    bound: Tensor | None

    def __init__(
        self,
        model: nn.Module,
        likelihood: Likelihood | None,
        samples: Sequence[Sample],
        base: Tensors,
        held: Calibration | None,
        bound: Tensor | None,
        linear: Linearization | None,
    ) -> None:
        super().__init__()
        like, reader = next(model.parameters()), likelihood or Assumed(model, is_quiet=True)
        self.members = Changes(model, samples, base) if base else Copies(model, samples)
        self.reader = copied(reader, Tensor.clone).requires_grad_(False)
        self.variance = None if linear is None else Variance(model, reader, samples, linear)
        self.of_classes = has_classes(reader) if held is None else held.of_classes
        self.power = 1.0 if held is None else held.power
        wide = torch.promote_types(like.dtype, torch.float32)
        self.register_buffer("bound", None if bound is None else bound.to(wide))
        noise = noise_of(reader, samples)
        self.noise_names = list(noise)
        for number, values in enumerate(noise.values()):
            self.register_buffer(f"noise{number}", values)
        self.to(like.device).eval()

    def train(self, mode: bool = True) -> "PosteriorModule":
        """It computes as in evaluation mode, even inside a module that trains."""
        for module in self.modules():
            module.training = is_plain_rnn(module)
            if module.training:
                vars(module)["dropout"] = 0.0
        return self

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        reader: Any = self.reader
        stack = self.members(reader.read, *args, **kwargs)
        noise = {name: getattr(self, f"noise{i}") for i, name in enumerate(self.noise_names)}
        outputs, bound = Outputs(stack, reader, noise), self.bound
        if self.of_classes:
            sums = summaries.sums_of_classes(outputs, self.power)
            mean, entropy, information = summaries.uncertainty(reader, sums, stack.shape[0])
            found = {"probabilities": mean, "entropy": entropy, "mutual_information": information}
            if bound is not None:
                unscaled = summaries.probabilities(outputs, 1).mean(0)
                found["set"] = calibration.classes_within(reader, unscaled, bound)
        else:
            if self.variance is not None:
                outputs = linearization.widened(outputs, self.variance(*args, **kwargs))
            both = summaries.means_and_spreads(outputs)
            found = {
                "mean": both[:, 0].mean(0),
                "std": summaries.deviation(reader, both, self.power),
            }
            if bound is not None:
                _, found["lower"], found["upper"] = calibration.interval_within(reader, both, bound)
        return {**found, "samples": stack}
