"""The methods. Each trains for so many steps in all, and predicts a task's scored rows.

All train under autocast, which is slow on a processor that lacks bfloat16.
"""

from collections.abc import Callable, Iterable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sparse_sgld import Posterior, SparseSGLD

from .tasks import Inputs, Task, logits_of

RANK, DENSITY, FASTER_HEAD = 4, 0.01, 5

Predictions = dict[str, Tensor]  # logits, [members, rows, classes]


def train(
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    batches: Iterable[tuple[Inputs, Tensor]],
    steps: int,
) -> None:
    """Clip and schedule as Hugging Face's recipes do. The sampler brings its own schedule."""
    scheduler = None
    if not isinstance(optimizer, SparseSGLD):
        scheduler = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(10 * (step + 1), (steps - step) / 0.9) / steps
        )
    model.train()
    for _, (x, y) in zip(range(steps), batches, strict=False):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            loss = F.cross_entropy(logits_of(model(**x)).float(), y)
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        if scheduler is not None:
            scheduler.step()


@torch.no_grad()
def predict(model: nn.Module, task: Task) -> Predictions:
    model.eval()
    return {
        name: torch.cat([logits_of(model(**x)) for x, _ in rows.by_length()])[None]
        for name, rows in task.scored.items()
    }


def together(members: list[Predictions]) -> Predictions:
    return {name: torch.cat([member[name] for member in members]) for name in members[0]}


def with_lora(task: Task) -> nn.Module:
    from peft import LoraConfig, get_peft_model

    model = task.model()
    layers = [
        name
        for name, layer in model.named_modules()
        if isinstance(layer, nn.Linear | nn.Conv2d) and name != task.head
    ]
    config = LoraConfig(
        r=RANK, lora_alpha=2 * RANK, target_modules=layers, modules_to_save=[task.head]
    )
    return get_peft_model(model, config)


def lora(task: Task, steps: int, lr: float) -> Predictions:
    """With one `lr` for all, a head of many classes would not be learned in time."""
    model = with_lora(task)
    named = [(name, p) for name, p in model.named_parameters() if p.requires_grad]
    head_lr = lr * (FASTER_HEAD if task.training.y.max() > 100 else 1)
    groups = [
        {"params": [p for name, p in named if "lora_" in name]},
        {"params": [p for name, p in named if "lora_" not in name], "lr": head_lr},
    ]
    train(model, torch.optim.AdamW(groups, lr, fused=True), task.training.shuffled(), steps)
    return predict(model, task)


def sparse_change(task: Task, steps: int, _: None) -> Predictions:
    model = task.model()
    head, rows = model.get_submodule(task.head).parameters(), len(task.training.y)
    optimizer = SparseSGLD.finetune(model, rows, DENSITY, new=head, total_steps=steps)
    posterior = Posterior(model, optimizer)
    train(model, optimizer, task.training.shuffled(), steps)
    samples = range(len(posterior))
    return together([predict(posterior.load_sample(i, model), task) for i in samples])


# Each method, and the `lr` at which its search starts.
METHODS: dict[str, tuple[Callable[..., Predictions], float | None]] = {
    "LoRA": (lora, 2e-3),
    "`finetune`": (sparse_change, None),
}
