"""A callback for Hugging Face's `Trainer`."""

import warnings
from pathlib import Path
from typing import Any

from transformers import TrainerCallback, TrainerState, TrainingArguments

from .._files import PathLike
from ..posterior import Posterior
from ..posterior._posterior import sampler_inside

__all__ = ["PosteriorCallback"]

FILE_NAME = "posterior.safetensors"


class PosteriorCallback(TrainerCallback):
    """Collects `posterior`, saves it into each checkpoint's folder, and logs "density".

    The arguments are those of `Posterior`. A resumed run finds its samples under `output_dir`;
    if the checkpoint is elsewhere, give its folder as `resume_from`.
    """

    posterior: Posterior

    def __init__(
        self,
        burn_in: int = 0,
        thin: int = 1,
        *,
        resume_from: PathLike | None = None,
        **options: Any,
    ) -> None:
        self._options = {"burn_in": burn_in, "thin": thin, **options}
        self._resume_from = resume_from

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, _: Any, **parts: Any
    ) -> None:
        self._sampler = sampler_inside(parts["optimizer"])
        self.posterior = Posterior(parts["model"], self._sampler, **self._options)
        if args.max_grad_norm:
            warnings.warn(
                f"Trainer clips gradients to norm {args.max_grad_norm}, which widens the sampled "
                "distribution whenever it acts. Set max_grad_norm=0 to sample the posterior.",
                RuntimeWarning,
                stacklevel=2,
            )
        if state.global_step > self._options["burn_in"]:
            path = Path(self._resume_from or _folder(args, state)) / FILE_NAME
            if not path.is_file():
                raise FileNotFoundError(
                    f"the samples of the resumed run are not at {path}. Give the checkpoint's "
                    f"folder as resume_from, or do without them with burn_in={state.global_step}."
                )
            self.posterior = Posterior.load(path, parts["model"], self._sampler)

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self.posterior.collect()

    def on_log(self, _: Any, state: TrainerState, __: Any, **parts: Any) -> None:
        if hasattr(self, "posterior"):
            parts["logs"]["density"] = state.log_history[-1]["density"] = self._sampler.density()

    def on_save(self, args: TrainingArguments, state: TrainerState, _: Any, **__: Any) -> None:
        if args.should_save:
            self.posterior.save(_folder(args, state) / FILE_NAME)


def _folder(args: TrainingArguments, state: TrainerState) -> Path:
    return Path(args.output_dir) / f"checkpoint-{state.global_step}"
