"""A callback for Lightning's `Trainer`."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from sparse_sgld.optim.optimizer import sampler_inside
from sparse_sgld.optim.schedule import schedule_among
from sparse_sgld.posterior import Posterior

__all__ = ["PosteriorCallback"]


class PosteriorCallback(Callback):
    """Collects `posterior` from the module, keeps it in checkpoints, and logs "density".

    The arguments are those of `Posterior`; steps are the optimizer's, not batches. The sampler's
    `total_steps`, or a `SamplingSchedule` as the module's scheduler, says when samples are due.
    """

    posterior: Posterior

    def __init__(self, burn_in: int = 0, thin: int = 1, **options: Any) -> None:
        self._options = {"burn_in": burn_in, "thin": thin, **options}
        self._restored: dict[str, Any] | None = None

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        if len(trainer.optimizers) != 1:
            raise ValueError("PosteriorCallback needs exactly one optimizer, a SparseSGLD")
        self._sampler = sampler_inside(trainer.optimizers[0])
        schedule = schedule_among(config.scheduler for config in trainer.lr_scheduler_configs)
        options = {"schedule": schedule, **self._options}
        self.posterior = Posterior(module, self._sampler, **options)
        if self._restored is not None:
            self.posterior.load_state_dict(self._restored)
            self._restored = None

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        self.posterior.collect()
        # Reading the density waits for a GPU, so it is read only when it will be written.
        if self._sampler.steps % max(trainer.log_every_n_steps, 1) == 0:
            module.log("density", self._sampler.density(), prog_bar=True)

    def state_dict(self) -> dict[str, Any]:
        return self.posterior.state_dict() if hasattr(self, "posterior") else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._restored = state_dict  # this comes before there is an optimizer
