"""Each prunes a model in place. Embeddings, vectors and a classifier's head stay dense."""

import copy
import os
import time
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.hub.tasks import Task, autocast, fine_tuned, logits_and_labels, scores, task_of
from benchmarks.results import Row, resumable
from sparse_sgld._calling.products import Product, Products

# The schedule of GMP* (Kurtic and Alistarh 2022): a large first cut, and then a cubic fall.
FIRST_CUT, FALL, CUTS = 0.7, 0.7, 15
CALIBRATION_BATCHES, TEMPERATURE = 48, 2
Pruner = Callable[[float], None]  # takes the share of the prunable weights to remove


def prunable(model: nn.Module, density: float) -> tuple[dict[str, Tensor], float]:
    """Return the matrices, and the share of them that has to go for the same budget as ours."""
    tables = {x.weight for x in model.modules() if isinstance(x, nn.Embedding)}
    counted = {name: p for name, p in model.named_parameters() if p not in tables}
    found = {
        x: p for x, p in counted.items() if p.dim() > 1 and not x.startswith(("classifier", "fc"))
    }
    total, size = (sum(p.numel() for p in some.values()) for some in (counted, found))
    return found, (1 - density) * total / size


def _masks(matrices: dict[str, Tensor], share: float) -> list[Tensor]:
    """Rank all weights together, each tensor's by their size within it."""
    sizes = [p.detach().abs() / p.detach().norm() for p in matrices.values()]
    every = torch.cat([x.flatten() for x in sizes])[::7]
    least = every.kthvalue(max(int(share * len(every)), 1)).values
    return [x > least for x in sizes]


def _with_new_statistics(model: nn.Module, task: Task) -> None:
    images = [
        batch["x"] for batch in task.batches["training"][:CALIBRATION_BATCHES] if "x" in batch
    ]
    with autocast():
        torch.optim.swa_utils.update_bn(images, model)


@torch.no_grad()
def magnitude(model: nn.Module, task: Task, density: float) -> None:
    matrices, share = prunable(model, density)
    torch._foreach_mul_([*matrices.values()], _masks(matrices, share))
    _with_new_statistics(model, task)


@torch.no_grad()
def wanda(model: nn.Module, task: Task, density: float) -> None:
    """Sun et al. (2024): each output keeps the weights with the largest size times input."""
    (matrices, share), squares, products = prunable(model, density), {}, {}

    def watch(product: Product, x: Tensor, output: Tensor) -> None:
        some = torch.randperm(len(product.by_position(output)))[:512]
        own, products[product.weight] = product.inputs_at(x, some).float().square().sum(0), product
        squares[product.weight] = own + squares.get(product.weight, 0)

    with autocast(), Products(watch):
        for _, batch in zip(range(CALIBRATION_BATCHES), task.shuffled(), strict=False):
            logits_and_labels(model, batch)
    for weight in matrices.values():
        matrix = products[weight].matrix(weight)
        claims = matrix.flatten(1).abs() * squares[weight].sqrt()
        least = claims.kthvalue(round(share * claims.shape[1]), keepdim=True).values
        matrix.mul_((claims > least).view(matrix.shape))
    _with_new_statistics(model, task)


def _gradual(
    model: nn.Module, task: Task, matrices: dict[str, Tensor], optimizer: torch.optim.Optimizer
) -> Pruner:
    masks: list[Tensor] = []

    @torch.no_grad()
    def apply(*_: object) -> None:
        torch._foreach_mul_([*matrices.values()], masks)

    def prune(share: float) -> None:
        masks[:] = (mask.float() for mask in _masks(matrices, share))
        apply()

    optimizer.register_step_post_hook(apply)
    return prune


def _nncf(
    model: nn.Module, task: Task, matrices: dict[str, Tensor], _: torch.optim.Optimizer
) -> Pruner:
    os.environ["NNCF_CI"] = "1"  # or it would send telemetry
    import nncf
    from nncf.torch.function_hook.pruning.magnitude.algo import update_pruning_ratio

    mode, batch = nncf.PruneMode.UNSTRUCTURED_MAGNITUDE_GLOBAL, task.batches["training"][0]
    left_out = nncf.IgnoredScope(patterns=[".*(classifier|embeddings|^fc).*"], validate=False)
    example = {name: x for name, x in batch.items() if name != "labels"}
    model.to(memory_format=torch.contiguous_format)  # it takes no other
    nncf.prune(model, mode, ratio=0.01, ignored_scope=left_out, examples_inputs=example)
    return lambda share: update_pruning_ratio(model, mode, share)


def trained(
    way: Callable[..., Pruner],
    model: nn.Module,
    task: Task,
    density: float,
    seconds: float,
    lr: float,
) -> None:
    """Prune gradually under AdamW, with the dense model as a teacher, until the time is up."""
    teacher, (matrices, share) = copy.deepcopy(model).eval(), prunable(model, density)
    for layer in (x for x in model.modules() if isinstance(x, nn.Embedding)):
        layer.requires_grad_(False)
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], fused=True)
    prune, cuts, start = way(model, task, matrices, optimizer), -1, time.process_time()
    model.train()
    for batch in task.shuffled():
        done = (time.process_time() - start) / seconds
        if (due := min(int(CUTS * done / FALL), CUTS)) > cuts:
            prune(share * (1 - (1 - FIRST_CUT) * (1 - (cuts := due) / CUTS) ** 3))
        if done >= 1:
            break
        optimizer.param_groups[0]["lr"] = lr * min(done / 0.03, 1, (1 - done) / 0.5)
        optimizer.zero_grad()
        with autocast():
            logits, y = logits_and_labels(model, batch)
            with torch.no_grad():
                wanted = (logits_and_labels(teacher, batch)[0] / TEMPERATURE).softmax(-1)
        taught = TEMPERATURE**2 * F.cross_entropy(logits / TEMPERATURE, wanted)
        (F.cross_entropy(logits, y) + taught).backward()
        optimizer.step()


AT_ONCE = {"magnitude": magnitude, "Wanda": wanda}
GRADUAL = {"gradual magnitude, taught": _gradual, "`nncf.prune`, taught": _nncf}


def _figures(
    method: str, name: str, folder: Path, seed: int, density: float, part: str, *pace: float
) -> Row:
    """`pace` is the seconds and the learning rate of a method that trains."""
    task, model = task_of(name, folder), fine_tuned(name, folder, seed)[0]
    torch.manual_seed(seed)
    start = time.process_time()
    if method in AT_ONCE:
        AT_ONCE[method](model, task, density)
    else:
        trained(GRADUAL[method], model, task, density, *pace)
    return {"seconds": time.process_time() - start} | scores(model, task.batches[part])


figures = resumable(_figures, of_a_rival=True)
