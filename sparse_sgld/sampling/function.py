"""The function `sample`."""

import collections
import math
import secrets
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from sparse_sgld._calling.inputs import by_name, columns_of
from sparse_sgld._calling.recorder import FEWEST_ROWS, SHARE
from sparse_sgld._checks import check_choice, check_flag, check_integer, check_number
from sparse_sgld._copying import copied, copied_with
from sparse_sgld._files import PathLike
from sparse_sgld._modules import unwrap
from sparse_sgld._progress import progress_bar
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld.likelihoods import Likelihood, has_noise
from sparse_sgld.posterior import Posterior
from sparse_sgld.posterior.samples import Stored, refuse_sharded, tensors_of

from . import call, verdict
from .batches import Batches
from .chains import Strategy, Wishes, joined
from .checkpoint import Checkpoint
from .course import Course
from .pretrained.keeping import Keeping
from .pretrained.teacher import imitation
from .randomness import seeded
from .scaling import Scaling
from .sources import generators_in, source_of
from .strategy import looks_trained, strategy_for
from .task import KEPT_ROWS, Loss, Task, has_targets, refuse_ways_back, task_for

REDRAWN = (
    " The given weights were drawn anew, since raw units had made them too large to go on from."
)
REFUSED = {
    "total_steps": "give steps",
    "cycles": "give chains",
    "density_steps": "leave it out",
    "screening": "leave it out",
    "prior_center": "to change few weights of a pretrained model, use SparseSGLD.finetune",
}


def sample(
    model: nn.Module,
    data: Any,
    density: float,
    *,
    likelihood: Likelihood | None = None,
    loss: Loss | None = None,
    steps: int | None = None,
    chains: int | None = None,
    validation: Any = None,
    teacher: bool | None = None,
    cost: Literal["weights", "macs"] = "weights",
    checkpoint: PathLike | None = None,
    num_data: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    **overrides: Any,
) -> Posterior:
    """Return a sparse posterior for a model, whether it is fresh or has been trained by any means.

    A fresh model runs the cycles of `SparseSGLD.auto`. A small trained one is forked: each chain
    starts near it, and is pruned on its own. Any other is solved layer by layer, and then teaches
    its sparse copy. The work is done on a copy, on the model's device, and the global random state
    stays as it was. After Ctrl-C, or an error in the loader, the finished chains are returned.

    Args:
        model: It is not changed. To go on with more rows, pass a sample of the last posterior.
        data: A `DataLoader` or other re-iterable of batches, each `(inputs, y)` or a mapping with
            "labels". Or a pair `(x, y)` of tensors, arrays or tables, in any units and order.
            A trained model needs no labels.
        density: The share of the trainable weights that each sample keeps, up to 1. A
            pretrained vocabulary stays whole, and is not counted.
        likelihood: None is `Categorical` for labels, also one-hot or soft, `Bernoulli` for one
            logit to each 0 or 1, and otherwise `Gaussian`. Beside a `loss`, its noise is fitted on
            held-out rows.
        loss: `loss(model, batch)`, a mean over rows, for a model that has its own.
        steps: Over all chains. None chooses from the rows, the model and whether it is trained.
            0 gives the solved start alone.
        chains: How many different networks to train. None is four, or one after a solved start.
        validation: Rows that are never trained on, in any form that `data` takes. They decide the
            temperature where that is measured, and the result is scored on them.
        teacher: Whether a trained model teaches its sparse copy. With None it does so after a
            solved start, unless the labels alone do better.
        cost: With "macs", `density` is the share of the multiply-adds.
        checkpoint: A file. After a kill, the same call goes on from there, to the same result.
        num_data: The number of rows, if `data` cannot tell.
        seed: Makes the result repeat exactly. With None every call differs.
        progress: Whether to show a bar. None shows it to a person, once the work takes a moment.
        **overrides: For `SparseSGLD.auto`, such as `units` or `temperature`. `pretrained=True`
            has a small model solved too, and False has a large one forked.

    Returns:
        A posterior on a copy of the model. Its `summary` says what was chosen, and its scores.

    Raises:
        RuntimeError: If the result is clearly worse than both the given model and a constant. The
            error has the result as its attribute `posterior`.

    Examples:
        >>> model, x = nn.Linear(20, 2), torch.randn(100, 20)
        >>> posterior = sample(model, (x, (x[:, 0] > 0).long()), 0.5, steps=500, chains=1)
        >>> posterior.predict_proba(x).shape
        torch.Size([100, 2])
    """
    density, wishes = check_number("density", density, "(0, 1]"), _wishes(steps, chains, teacher)
    check_choice("cost", cost, ("weights", "macs"))
    for name in REFUSED.keys() & overrides.keys():
        raise TypeError(f"sample does not take {name}: {REFUSED[name]}")
    file = Checkpoint(checkpoint)
    seed = file.seed if seed is None else check_integer("seed", seed, 0)
    seed = secrets.randbits(62) if seed is None else seed
    with torch.inference_mode(False), torch.enable_grad():
        original, (model, overrides) = unwrap(model), _copy_of(model, overrides | {"cost": cost})
        like = next(p for p in model.parameters() if p.requires_grad)
        with seeded(seed, like.device, generators_in(data) + generators_in(validation)) as reseed:
            batches = Batches(source_of(data), like)
            repeats = checkpoint is not None and call.repeats_under_a_seed(batches, reseed)
            reseed(-1)
            first = batches.first()
            lacks_labels = loss is None and not has_targets(model, first)
            if lacks_labels and _can_teach(model, batches, wishes):
                loss = imitation(copied(model, torch.clone).eval())
                wishes = wishes._replace(teacher=True)
            task = task_for(model, batches, first, likelihood, loss, num_data)
            if task.is_fitted is None and wishes.keep_the_model:
                task.is_fitted = True
            refuse_ways_back(task, original)
            columns = columns_of(data[0] if isinstance(data, tuple | list) and data else data)
            scored = _hold_out(task, validation, columns)
            if checkpoint is not None:
                file.require_same_call(
                    call.description_of(task, repeats, seed, density, wishes, overrides)
                )
            course = Course(task, reseed, file, None)
            posterior, is_trained = _sampled(course, density, wishes, progress, overrides)
            posterior._samples.columns = columns
            verdict.judge(posterior, task, scored, is_trained)
    return posterior


def _wishes(steps: int | None, chains: int | None, teacher: bool | None) -> Wishes:
    chains = None if chains is None else check_integer("chains", chains, 1)
    if steps is not None and (check_integer("steps", steps, 0) or (chains or 1) > 1):
        check_integer("steps", steps, 10 * (chains or RECIPE.chains))
    teacher = None if teacher is None else check_flag("teacher", teacher)
    return Wishes(None if steps is None else int(steps), chains, teacher)


def _can_teach(model: nn.Module, batches: Batches, wishes: Wishes) -> bool:
    """Say whether the model can stand in for labels that the batches lack."""
    if wishes.teacher is False and wishes.steps != 0:
        return False
    return wishes.keep_the_model or looks_trained(Task(model, batches, None, None, num_data=1), {})


def _hold_out(task: Task, validation: Any, columns: list[str] | None) -> Batches | None:
    """Return the validation rows. Without them, some rows are held out if a noise needs that."""
    if validation is not None:
        if isinstance(validation, tuple | list) and validation:
            validation = type(validation)([by_name(validation[0], columns), *validation[1:]])
        task.held_out = Batches(source_of(validation), task.batches.like)
        task.mean_loss([task.held_out.first()])
        collections.deque(task.held_out.checked(), 0)
        return task.held_out
    if task.trained_likelihood is not task.likelihood:
        count = min(task.num_data // 10, KEPT_ROWS)
        if count > 5 and (parts := task.batches.split(count, task.num_data)):
            (task.batches, task.held_out), task.num_data = parts, task.num_data - count
    return None


def _sampled(
    course: Course, density: float, wishes: Wishes, progress: bool | None, overrides: dict[str, Any]
) -> tuple[Posterior, bool]:
    """Return the posterior, and whether the model was taken for trained."""
    task, model = course.task, course.task.model
    given = {
        name: Stored(x.detach().flatten().to("cpu", copy=True), None)
        for name, x in tensors_of(model).items()
    }
    calls, is_by_weights = task.recorded_calls(), overrides["cost"] == "weights"
    overrides = overrides if is_by_weights else {"example": next(iter(calls), None)} | overrides
    with Scaling(task, not (overrides.get("pretrained") or wishes.keep_the_model)) as scaling:
        live = tensors_of(model, task.trained_likelihood).values()
        total = sum(x.numel() for x in live if x.requires_grad)
        is_counted = is_by_weights and density < 1 and "units" not in overrides
        reserved = scaling.reserve(int(round(density * total, 6))) if is_counted else 0
        strategy = strategy_for(task, density - reserved / total, wishes, overrides)
        _run(strategy, course, progress)
    total -= sum(parameter.numel() for parameter in task.whole)
    budget = int(round(density * total, 6)) if is_counted else None
    posterior = Posterior(model.eval(), None, likelihood=task.likelihood)
    held = posterior._samples
    held.items = [scaling.folded(each, budget) for each in joined(course.found)]
    held.origin = strategy.description() + REDRAWN * scaling.has_redrawn
    # They are the posterior's own, and so belong in its file, which a frozen body would not be.
    held.whole = [name for name, p in model.named_parameters() if p in set(task.whole)]
    for parameter in task.whole:
        parameter.requires_grad_()
    is_noise_unseen = has_noise(task.reader) and not strategy.steps
    if is_noise_unseen or task.trained_likelihood is not task.likelihood:
        verdict.fit_likelihood(held, task)
    last = held.items[-1].tensors
    given = {name: last[name] if own.equals(last[name]) else own for name, own in given.items()}
    held.given = replace(held.items[-1], tensors=last | given)
    if not isinstance(strategy, Keeping):  # beside a solve, the moments take no time to speak of
        calls = calls[: math.ceil(SHARE * strategy.each + FEWEST_ROWS / task.rows_per_batch)]
    try:
        posterior._gather(calls, task.num_data)
    except Exception as error:  # whatever the model does with them, the samples are kept
        held.why_no_moments = str(error)
    return posterior, strategy.is_trained or scaling.has_redrawn


def _run(strategy: Strategy, course: Course, progress: bool | None) -> None:
    """Keep the chains that have finished, if the user or the loader ends the run."""
    try:
        with progress_bar(strategy.steps, progress) as course.bar:
            strategy.run(course)
        course.save(None)
    except BaseException as error:
        is_outside = isinstance(error, KeyboardInterrupt) or error is course.task.batches.error
        if not (course.found and is_outside):
            raise
        warnings.warn(
            f"interrupted by {error!r}: the posterior has {len(course.found)} of its "
            f"{strategy.count} chains",
            RuntimeWarning,
            stacklevel=4,
        )


def _copy_of(model: nn.Module, overrides: dict[str, Any]) -> tuple[nn.Module, dict[str, Any]]:
    """Copy the model, together with the options that name its tensors."""
    model = unwrap(model)
    naming = {name: overrides[name] for name in ("units", "pretrained") if name in overrides}
    refuse_sharded(model)
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("sample cannot train a copy of a scripted model: pass the original module")
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError("all of the model's parameters are frozen: call model.requires_grad_()")
    if isinstance(said := naming.get("pretrained"), Iterable) and not isinstance(
        said, nn.Module | str
    ):
        naming["pretrained"] = [said] if isinstance(said, Tensor) else list(said)
    if overrides.get("init") == "nonzero":  # a fork would fill the zeros with noise
        overrides = {"pretrained": True} | overrides
    model, naming = copied_with(model, naming, Tensor.clone)
    return model, overrides | naming
