"""The function `sample`."""

import collections
import secrets
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld._calling.inputs import by_name, columns_of
from sparse_sgld._calling.recorder import Recorder
from sparse_sgld._checks import check_integer, check_number
from sparse_sgld._copying import copied_with
from sparse_sgld._modules import unwrap
from sparse_sgld._progress import progress_bar
from sparse_sgld.likelihoods import Likelihood
from sparse_sgld.posterior import Posterior
from sparse_sgld.posterior.samples import Sample, Stored, refuse_sharded, tensors_of

from . import verdict
from .batches import Batches
from .chains import joined
from .randomness import seeded
from .scaling import Scaling
from .sources import generators_in, source_of
from .strategy import Strategy
from .task import KEPT_ROWS, Loss, Task, refuse_ways_back, task_for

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
    chains: int = 4,
    validation: Any = None,
    num_data: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    **overrides: Any,
) -> Posterior:
    """Return a sparse posterior for a model, whether it is fresh or has been trained by any means.

    A fresh model runs the cycles of `SparseSGLD.auto`. A trained one is forked: each chain starts
    near it, and is pruned on its own. The work is done on a copy, on the model's device, and the
    global random state stays as it was. After Ctrl-C, or an error in the loader, the chains that
    have finished are returned.

    Args:
        model: It is not changed. To go on with more rows, pass a sample of the last posterior.
        data: A `DataLoader` or other re-iterable of batches, each `(inputs, y)` or a mapping with
            "labels". Or a pair `(x, y)` of tensors, arrays or tables, in any units and order.
        density: The share of the trainable weights that each sample keeps, up to 1.
        likelihood: None is `Categorical` for labels, also one-hot or soft, `Bernoulli` for one
            logit to each 0 or 1, and otherwise `Gaussian`. Beside a `loss`, its noise is fitted on
            held-out rows.
        loss: `loss(model, batch)`, a mean over rows, for a model that has its own.
        steps: Over all chains. None chooses from the rows, the model and whether it is trained.
        chains: How many different networks to train.
        validation: Rows that are never trained on, in any form that `data` takes. They decide the
            temperature where that is measured, and the result is scored on them.
        num_data: The number of rows, if `data` cannot tell.
        seed: Makes the result repeat exactly. With None every call differs.
        progress: Whether to show a bar. None shows it to a person, once the work takes a moment.
        **overrides: For `SparseSGLD.auto`, such as `units`, `temperature`, or as `pretrained`
            the tensors that were trained on other data, which must then not be disturbed.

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
    density, chains = check_number("density", density, "(0, 1]"), check_integer("chains", chains, 1)
    steps = None if steps is None else check_integer("steps", steps, 10 * chains)
    seed = secrets.randbits(62) if seed is None else check_integer("seed", seed, 0)
    for name in REFUSED.keys() & overrides.keys():
        raise TypeError(f"sample does not take {name}: {REFUSED[name]}")
    with torch.inference_mode(False), torch.enable_grad():
        original, (model, overrides) = unwrap(model), _copy_of(model, overrides)
        like = next(p for p in model.parameters() if p.requires_grad)
        with seeded(seed, like.device, generators_in(data) + generators_in(validation)):
            task = task_for(model, Batches(source_of(data), like), likelihood, loss, num_data)
            refuse_ways_back(task, original)
            columns = columns_of(data[0]) if isinstance(data, tuple | list) and data else None
            scored = _hold_out(task, validation, columns)
            posterior, is_trained = _sampled(task, density, chains, steps, progress, overrides)
            posterior._samples.columns = columns
            verdict.judge(posterior, task, scored, is_trained)
    return posterior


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
    task: Task,
    density: float,
    chains: int,
    steps: int | None,
    progress: bool | None,
    overrides: dict[str, Any],
) -> tuple[Posterior, bool]:
    """Return the posterior, and whether the model was taken for trained."""
    model, found = task.model, list[list[Sample]]()
    given = {
        name: Stored(x.detach().flatten().to("cpu", copy=True), None)
        for name, x in tensors_of(model).items()
    }
    with Scaling(task, may_redraw=not overrides.get("pretrained")) as scaling:
        live = tensors_of(model, task.trained_likelihood).values()
        total = sum(x.numel() for x in live if x.requires_grad)
        budget = None if density == 1 or "units" in overrides else int(round(density * total, 6))
        share = density - (0 if budget is None else scaling.reserve(budget) / total)
        strategy = Strategy(task, share, chains, steps, overrides)
        recorder = task.recorder = Recorder(model, task.num_data, strategy.steps / chains)
        try:
            with progress_bar(strategy.steps, progress) as bar:
                strategy.run(bar, found)
        except BaseException as error:
            if not found or not (
                isinstance(error, KeyboardInterrupt) or error is task.batches.error
            ):
                raise
            message = (
                f"interrupted by {error!r}: the posterior has {len(found)} of its {chains} chains"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        finally:
            recorder.stop()
    posterior = Posterior(model.eval(), None, likelihood=task.likelihood)
    held = posterior._samples
    held.items = [scaling.folded(each, budget) for each in joined(found)]
    held.origin = strategy.description() + REDRAWN * scaling.has_redrawn
    if task.trained_likelihood is not task.likelihood:
        verdict.fit_likelihood(held, task)
    last = held.items[-1].tensors
    given = {name: last[name] if own.equals(last[name]) else own for name, own in given.items()}
    held.given = replace(held.items[-1], tensors=last | given)
    try:
        posterior._gather(recorder.calls, task.num_data)
    except Exception as error:  # whatever the model does with them, the samples are kept
        held.why_no_moments = str(error)
    return posterior, strategy.forks or scaling.has_redrawn


def _copy_of(model: nn.Module, overrides: dict[str, Any]) -> tuple[nn.Module, dict[str, Any]]:
    """Copy the model, together with the options that name its tensors."""
    model, naming = (
        unwrap(model),
        {x: overrides[x] for x in ("units", "pretrained") if x in overrides},
    )
    refuse_sharded(model)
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
