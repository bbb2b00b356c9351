"""A callback for Lightning's `Trainer`."""

import warnings
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from sparse_sgld._calling.inputs import arity, from_batch
from sparse_sgld.optim.optimizer import sampler_inside
from sparse_sgld.optim.status import Status
from sparse_sgld.posterior import Posterior

from .collecting import Collecting

__all__ = ["PosteriorCallback"]

AVERAGING = "WeightAveraging", "StochasticWeightAveraging"


class PosteriorCallback(Collecting, Callback):
    """Collects `posterior` from the module, keeps it in checkpoints, and logs "density".

    The arguments are those of `Posterior`; steps are the optimizer's, not batches. The sampler's
    `total_steps`, or a `SamplingSchedule` as the module's scheduler, says when samples are due.
    A second `fit` starts a new posterior, and moves the last one to the list `earlier`.
    """

    _module: LightningModule | None = None
    _waiting: dict[str, Any] | None = None  # a checkpoint's state, until there is a sampler
    _is_fitting = _has_begun = False

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        self._module, self._is_fitting, self._has_begun = module, stage == "fit", False

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        if len(trainer.optimizers) != 1:
            raise ValueError("PosteriorCallback needs exactly one optimizer, a SparseSGLD")
        schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
        self._begin(module, trainer.optimizers[0], schedulers, trainer.ckpt_path is not None)
        self._has_begun = True
        if self._waiting is not None:
            self.posterior.load_state_dict(self._waiting)
            self._waiting = None
        kinds = (kind.__name__ for each in trainer.callbacks for kind in type(each).__mro__)
        for kind in set(kinds).intersection(AVERAGING):
            _warn_of_averaging(kind, Status(sampler_inside(trainer.optimizers[0])).is_finetuning)

    def on_train_batch_start(
        self, trainer: Trainer, module: LightningModule, batch: Any, _: int
    ) -> None:
        """A `training_step` may call the module's parts, and then no hook sees its inputs."""
        if (recorder := self.posterior._collector.recorder) is not None:
            with warnings.catch_warnings(action="ignore"):
                recorder.offer(from_batch(batch, *arity(module)))

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        self.posterior.collect()
        # Reading the density waits for a GPU, so it is read only when it will be written.
        if self._sampler and self._sampler.steps % max(trainer.log_every_n_steps, 1) == 0:
            module.log("density", self._sampler.density(), prog_bar=True)

    def state_dict(self) -> dict[str, Any]:
        if not hasattr(self, "posterior"):
            return {}
        return self.posterior.state_dict() | {"model": self.posterior._samples.model_state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Strategies call this before or after `on_fit_start`. `test` calls it with no sampler."""
        if self._module is None or (self._is_fitting and not self._has_begun):
            self._waiting = state_dict
            return
        # Testing the best checkpoint after a run must not cost the samples that came after it.
        if self._is_fitting or self._sampler is None:
            if not self._is_fitting:
                likelihood = self._options.get("likelihood")
                self.posterior = Posterior(self._module, None, likelihood=likelihood)
            self.posterior.load_state_dict(state_dict)
        self.posterior._samples.expected = state_dict.get("model", {})


def _warn_of_averaging(kind: str, is_finetuning: bool) -> None:
    loss = "The posterior keeps its samples, and posterior.load_sample gives a sparse model again."
    if is_finetuning:
        loss = "The posterior then needs a model with the pretrained weights: save it, and load it."
    warnings.warn(
        f"{kind} ends by putting an average in the module, which changes more weights than the "
        f"density allows. {loss} The samples are an ensemble already: leave {kind} out.",
        RuntimeWarning,
        stacklevel=2,
    )
