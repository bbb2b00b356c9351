"""The function `sample`."""

import secrets
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from sparse_sgld._calling.recorder import Recorder
from sparse_sgld._checks import check_integer, check_number
from sparse_sgld._modules import copied_with, unwrap
from sparse_sgld._progress import progress_bar
from sparse_sgld.likelihoods import Likelihood
from sparse_sgld.posterior import Posterior
from sparse_sgld.posterior.samples import Sample, refuse_sharded, tensors_of

from .batches import Batches
from .chains import joined
from .randomness import seeded
from .strategy import Strategy
from .task import Loss, task_for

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
    num_data: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    **overrides: Any,
) -> Posterior:
    """Return a sparse posterior for a model, whether it is fresh or has been trained by any means.

    A fresh model runs the cycles of `SparseSGLD.auto`. A trained one is forked: each chain starts
    near it, and is pruned on its own. The work is done on a copy, on the model's device, and the
    global random state stays as it was. After Ctrl-C the chains that have finished are returned.

    Args:
        model: It is not changed. To go on with more rows, pass a sample of the last posterior.
        data: A `DataLoader` or other re-iterable of batches, each `(inputs, y)` or a mapping with
            "labels". Or a pair `(x, y)` of tensors or arrays.
        density: The share of the trainable weights that each sample keeps, up to 1.
        likelihood: None is `Categorical` for integer targets, `Bernoulli` for one logit to each 0
            or 1, and otherwise `Gaussian`, whose targets need not be standardised.
        loss: `loss(model, batch)`, a mean over rows, for a model that has its own.
        steps: Over all chains. None chooses from the rows, the model and whether it is trained.
        chains: How many different networks to train.
        num_data: The number of rows, if `data` cannot tell.
        seed: Makes the result repeat exactly. With None every call differs.
        progress: Whether to show a bar. None shows it to a person, once the work takes a moment.
        **overrides: For `SparseSGLD.auto`, such as `units`, `temperature`, or as `pretrained`
            the tensors that were trained on other data, which must then not be disturbed.

    Returns:
        A posterior on a copy of the model. Its `summary` says what was chosen.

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
    found: list[list[Sample]] = []
    with torch.inference_mode(False), torch.enable_grad():
        model, overrides = _copy_of(model, overrides)
        batches = Batches.of(data, next(p for p in model.parameters() if p.requires_grad))
        with seeded(seed, batches.like.device, batches.generators()):
            task = task_for(model, batches, likelihood, loss, num_data)
            strategy = Strategy(task, density, chains, steps, overrides)
            recorder = task.recorder = Recorder(model, task.num_data, strategy.steps / chains)
            try:
                with progress_bar(strategy.steps, progress) as bar:
                    strategy.run(bar, found)
            except KeyboardInterrupt:
                if not found:
                    raise
                message = f"interrupted: the posterior has {len(found)} of its {chains} chains"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            finally:
                recorder.stop()
        samples, live = joined(found), tensors_of(model, task.likelihood)
        if task.scaling is not None:
            samples = [task.scaling.folded(each, live) for each in samples]
        posterior = Posterior(model.eval(), None, likelihood=task.likelihood)
        posterior._samples.items, posterior._samples.origin = samples, strategy.description()
        try:
            posterior._gather(recorder.calls, task.num_data)
        except Exception as error:  # whatever the model does with them, the samples are kept
            posterior._samples.why_no_moments = str(error)
    return posterior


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
    model, naming = copied_with(model, naming, Tensor.clone)
    return model, overrides | naming
