"""A callback for Hugging Face's `Trainer`."""

import warnings
from pathlib import Path
from typing import Any

from transformers import TrainerCallback, TrainerState, TrainingArguments

from sparse_sgld._files import PathLike
from sparse_sgld.optim.optimizer import run_of, sampler_inside
from sparse_sgld.optim.schedule import schedule_among
from sparse_sgld.posterior import Posterior
from sparse_sgld.posterior.posterior import save_to_resume

__all__ = ["PosteriorCallback"]

FILE_NAME = "posterior.safetensors"


class PosteriorCallback(TrainerCallback):
    """Collects `posterior`, saves it into each checkpoint's folder, and logs "density".

    The arguments are those of `Posterior`. A resumed run finds its samples under `output_dir`;
    if the checkpoint is elsewhere, give its folder as `resume_from`. The sampler's `total_steps`,
    or a `SamplingSchedule` as the trainer's scheduler, says when samples are due.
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
        options = {"schedule": schedule_among([parts["lr_scheduler"]]), **self._options}
        self.posterior = Posterior(parts["model"], self._sampler, **options)
        plan = run_of(self._sampler).plan
        if args.max_grad_norm and (plan is None or plan.warm):
            warnings.warn(
                f"Trainer clips gradients to norm {args.max_grad_norm}, which widens the sampled "
                "distribution whenever it acts. Set max_grad_norm=0 to sample the posterior.",
                RuntimeWarning,
                stacklevel=2,
            )
        if state.global_step > self._options["burn_in"]:
            path = Path(self._resume_from or _folder(args, state)) / FILE_NAME
            if not path.is_file() and _waiting(args, state).is_file():
                path = _waiting(args, state)
            if not path.is_file():
                raise FileNotFoundError(
                    f"the samples of the resumed run are not at {path}. Give the checkpoint's "
                    f"folder as resume_from, or do without them with burn_in={state.global_step}."
                )
            live = {name: options.get(name) for name in ("likelihood", "schedule")}
            self.posterior = Posterior.load(path, parts["model"], self._sampler, **live)

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: Any, **_: Any
    ) -> None:
        self.posterior.collect()
        self._save_ahead(args, state, control.should_save)

    def on_epoch_end(
        self, args: TrainingArguments, state: TrainerState, control: Any, **_: Any
    ) -> None:
        self._save_ahead(args, state, control.should_save)

    def on_evaluate(self, args: TrainingArguments, state: TrainerState, _: Any, **__: Any) -> None:
        self._save_ahead(args, state, args.save_strategy == "best" and hasattr(self, "posterior"))

    def _save_ahead(self, args: TrainingArguments, state: TrainerState, is_due: bool) -> None:
        """Save before `Trainer` does: it deletes old checkpoints before it calls `on_save`.

        The file waits beside the checkpoints, since an unfinished folder would pass for the last.
        """
        if args.should_save and (is_due or self._may_save(args, state)):
            Path(args.output_dir).mkdir(parents=True, exist_ok=True)
            self._save(_waiting(args, state))
            for path in Path(args.output_dir).glob(f"{FILE_NAME}.checkpoint-*"):
                if not (path.parent / path.suffix[1:]).is_dir() and path != _waiting(args, state):
                    path.unlink()

    def _save(self, path: Path) -> None:
        """A run with a plan leaves out its frozen body, which a resumed run has from elsewhere."""
        save_to_resume(self.posterior, path, frozen=run_of(self._sampler).plan is None)

    def _may_save(self, args: TrainingArguments, state: TrainerState) -> bool:
        """Say whether Trainer's own callback will ask to save, in case this one runs before it."""
        if args.save_strategy == "no" or not hasattr(self, "posterior"):
            return False
        on_a_step = args.save_strategy == "steps" and state.global_step % state.save_steps == 0
        on_an_epoch = args.save_strategy == "epoch" and float(state.epoch).is_integer()
        return bool(on_a_step or on_an_epoch or state.global_step >= state.max_steps)

    def on_log(self, _: Any, state: TrainerState, __: Any, **parts: Any) -> None:
        if hasattr(self, "posterior"):
            parts["logs"]["density"] = state.log_history[-1]["density"] = self._sampler.density()

    def on_save(self, args: TrainingArguments, state: TrainerState, _: Any, **__: Any) -> None:
        if args.should_save:
            self._save(_folder(args, state) / FILE_NAME)
            _waiting(args, state).unlink(missing_ok=True)


def _waiting(args: TrainingArguments, state: TrainerState) -> Path:
    return Path(args.output_dir) / f"{FILE_NAME}.checkpoint-{state.global_step}"


def _folder(args: TrainingArguments, state: TrainerState) -> Path:
    return Path(args.output_dir) / f"checkpoint-{state.global_step}"
