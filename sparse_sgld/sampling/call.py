"""What a call of `sample` was given, in plain values, so that a checkpoint can tell another."""

from typing import Any

from sparse_sgld._fingerprints import fingerprint
from sparse_sgld.posterior.samples import tensors_of

from .batches import Batches
from .chains import Wishes
from .randomness import Reseed
from .sources import tensors_in
from .strategy import looks_trained
from .task import Task


def _fingerprint(batches: list[Any]) -> int:
    return sum(fingerprint(x.to_dense()) for x in tensors_in(batches))


def repeats_under_a_seed(batches: Batches, reseed: Reseed) -> bool:
    """Say whether a seed decides the batches. A data set may have random numbers of its own."""
    found = []
    for _ in range(2):
        reseed(-1)
        found.append(_fingerprint([batches.first()]))
    return found[0] == found[1]


def description_of(
    task: Task, repeats: bool, seed: int, density: float, wishes: Wishes, overrides: dict[str, Any]
) -> dict[str, Any]:
    """Return what a checkpoint has to agree with. A fresh model's weights may be drawn anew."""
    tensors = tensors_of(task.model, task.likelihood)
    is_trained = wishes.keep_the_model or looks_trained(task, overrides)
    plain = {
        x: y if isinstance(y, int | float | str | None) else True for x, y in overrides.items()
    }
    code = getattr(task.own_loss, "__code__", None)
    numbers = code and [x for x in code.co_consts if isinstance(x, int | float | str)]
    return {"seed": seed, "density": density, **wishes._asdict(), **plain} | {
        "model": [(x, list(y.shape), y.requires_grad, str(y.dtype)) for x, y in tensors.items()],
        "weights": [fingerprint(x) for x in tensors.values() if is_trained],
        "data": [task.num_data, repeats and _fingerprint(task.kept)],
        "loss": [repr(task.likelihood), code and code.co_names, numbers, task.held_out is None],
    }
