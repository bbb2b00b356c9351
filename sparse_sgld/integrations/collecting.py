"""What the trainers' callbacks share."""

import warnings
from typing import Any

from torch import nn

from sparse_sgld.optim.optimizer import SparseSGLD, sampler_inside, show_model
from sparse_sgld.optim.schedule import schedule_among
from sparse_sgld.posterior import Posterior


class Collecting:
    """Holds the `posterior` of the present run, and in `earlier` those of the runs before it."""

    posterior: Posterior
    _sampler: SparseSGLD | None = None

    def __init__(self, burn_in: int = 0, thin: int = 1, **options: Any) -> None:
        self._options = {"burn_in": burn_in, "thin": thin, **options}
        self.earlier: list[Posterior] = []

    def _begin(
        self, model: nn.Module, optimizer: Any, schedulers: list[Any], resumes: bool
    ) -> dict[str, Any]:
        """Start a posterior, unless the last run just goes on. Return its options."""
        sampler = sampler_inside(optimizer)
        show_model(sampler, model)  # Trainer gives an optimizer only the tensors
        options = {"schedule": schedule_among(schedulers), **self._options}
        has_samples = hasattr(self, "posterior") and len(self.posterior) > 0
        if has_samples and not resumes:
            if sampler is self._sampler:
                return options
            self.earlier.append(self.posterior)
            warnings.warn(
                "this run has a new sampler, and so a new posterior. The last run's samples are "
                "now in the callback's earlier[-1]: Posterior.merge joins the two. To go on with "
                "a run instead, resume from its checkpoint.",
                RuntimeWarning,
                stacklevel=3,
            )
        self._sampler, self.posterior = sampler, Posterior(model, sampler, **options)
        return options
