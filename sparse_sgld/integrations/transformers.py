"""A callback for Hugging Face's `Trainer`."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from transformers import TrainerCallback, TrainerState, TrainingArguments

from sparse_sgld._files import PathLike
from sparse_sgld.optim.optimizer import sampler_inside
from sparse_sgld.optim.status import Status
from sparse_sgld.posterior import Posterior

from .collecting import Collecting

__all__ = ["PosteriorCallback"]

FILE_NAME = "posterior.safetensors"


class PosteriorCallback(Collecting, TrainerCallback):
    """Collects `posterior`, saves it into each checkpoint's folder, and logs "density".

    The arguments are those of `Posterior`. A resumed run finds its samples under `output_dir`;
    if the checkpoint is elsewhere, give its folder as `resume_from`. The sampler's `total_steps`,
    or a `SamplingSchedule` as the trainer's scheduler, says when samples are due. A second run
    starts a new posterior, and moves the last one to the list `earlier`.
    """

    def __init__(
        self,
        burn_in: int = 0,
        thin: int = 1,
        *,
        resume_from: PathLike | None = None,
        **options: Any,
    ) -> None:
        super().__init__(burn_in, thin, **options)
        self._resume_from = resume_from

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, _: Any, **parts: Any
    ) -> None:
        sampler, schedulers = sampler_inside(parts["optimizer"]), [parts["lr_scheduler"]]
        options = self._begin(parts["model"], sampler, schedulers, state.global_step > 0)
        run = Status(sampler)
        self._has_plan = run.plan is not None
        for loss in _losses(args, state, run):
            warnings.warn(loss, RuntimeWarning, stacklevel=2)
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
            self.posterior = Posterior.load(path, parts["model"], sampler, **live)
        self._expect_if_best(args, state)

    def _expect_if_best(self, args: TrainingArguments, state: TrainerState) -> None:
        """Let the posterior find its base in the model to which `Trainer` may return."""
        if args.load_best_model_at_end and _is_best(args, state):
            self.posterior._samples.expected = self.posterior._samples.model_state()

    def on_step_begin(
        self, args: TrainingArguments, state: TrainerState, *_: Any, **__: Any
    ) -> None:
        """Complete a just-in-time checkpoint, of which `Trainer` tells no callback."""
        if getattr(args, "enable_jit_checkpoint", False) and args.should_save:
            path = _folder(args, state) / FILE_NAME
            if path.parent.is_dir() and not path.exists():
                self._save(path)

    on_pre_optimizer_step = on_step_begin

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: Any, **_: Any
    ) -> None:
        self.posterior.collect()
        self.on_step_begin(args, state)
        self._save_ahead(args, state, control.should_save)

    def on_epoch_end(
        self, args: TrainingArguments, state: TrainerState, control: Any, **_: Any
    ) -> None:
        self.on_step_begin(args, state)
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
        self.posterior._write(path, frozen=not self._has_plan)

    def _may_save(self, args: TrainingArguments, state: TrainerState) -> bool:
        """Say whether Trainer's own callback will ask to save, in case this one runs before it."""
        if args.save_strategy == "no" or not hasattr(self, "posterior"):
            return False
        on_a_step = args.save_strategy == "steps" and state.global_step % state.save_steps == 0
        on_an_epoch = args.save_strategy == "epoch" and float(state.epoch).is_integer()
        return bool(on_a_step or on_an_epoch or state.global_step >= state.max_steps)

    def on_log(self, _: Any, state: TrainerState, __: Any, **parts: Any) -> None:
        if self._sampler is not None:
            parts["logs"]["density"] = state.log_history[-1]["density"] = self._sampler.density()

    def on_save(self, args: TrainingArguments, state: TrainerState, _: Any, **__: Any) -> None:
        self._expect_if_best(args, state)
        if args.should_save:
            self._save(_folder(args, state) / FILE_NAME)
            _waiting(args, state).unlink(missing_ok=True)


def _losses(args: TrainingArguments, state: TrainerState, run: Status) -> Iterator[str]:
    """Yield what these arguments will cost."""
    if args.max_grad_norm and (run.plan is None or run.plan.warm):
        yield (
            f"Trainer clips gradients to norm {args.max_grad_norm}, which widens the sampled "
            "distribution whenever it acts. Set max_grad_norm=0 to sample the posterior."
        )
    if args.load_best_model_at_end and run.is_finetuning:
        if state.best_model_checkpoint and not _is_best(args, state):
            yield (
                "if load_best_model_at_end returns to a checkpoint from before this run was "
                "resumed, the posterior will refuse that model. Then load the last checkpoint's "
                f"{FILE_NAME} with the pretrained model."
            )
    elif args.load_best_model_at_end and run.falls:
        yield (
            "load_best_model_at_end may end with a checkpoint that is not yet thinned to its "
            "density. The posterior keeps its samples, and posterior.load_sample(-1, model) gives "
            "a sparse model. Or leave that option out."
        )


def _is_best(args: TrainingArguments, state: TrainerState) -> bool:
    return Path(state.best_model_checkpoint or "").name == _folder(args, state).name


def _waiting(args: TrainingArguments, state: TrainerState) -> Path:
    return Path(args.output_dir) / f"{FILE_NAME}.checkpoint-{state.global_step}"


def _folder(args: TrainingArguments, state: TrainerState) -> Path:
    return Path(args.output_dir) / f"checkpoint-{state.global_step}"
