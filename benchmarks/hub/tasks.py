"""The models, their rows, and the script that fine-tunes them. All run under bfloat16 autocast."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
import transformers
from torch import Tensor, nn

from benchmarks.data import MINI_LM
from benchmarks.networks import pretrained_resnet18
from benchmarks.results import Row, resumable
from sparse_sgld.datasets import fashion_mnist

DISTILBERT = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
DISTILGPT2 = "distilbert/distilgpt2"
TRAINING_ROWS, VALIDATION_ROWS, TEST_ROWS, BATCH = 3000, 1000, 2000, 32
BLOCKS, BLOCK, BLOCKS_A_BATCH = 256, 64, 4  # of tokens, for the language model

Batch = dict[str, Tensor]  # the model's inputs by name, and "labels"
autocast = partial(torch.autocast, "cpu", torch.bfloat16)


@dataclass
class Task:
    build: Callable[[], nn.Module]
    batches: dict[str, list[Batch]]  # "training", "validation" and "test"
    lr: float
    epochs: int  # of fine-tuning, which the hub's DistilBERT has had already

    def shuffled(self) -> Iterator[Batch]:
        while True:
            batches = self.batches["training"]
            yield from (batches[i] for i in torch.randperm(len(batches)))


def logits_and_labels(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    """Return them flat. A language model's labels are its next tokens."""
    output, y = model(**{x: batch[x] for x in batch if x != "labels"}), batch["labels"]
    logits = getattr(output, "logits", output).float()
    return (logits, y) if y.dim() == 1 else (logits[:, :-1].flatten(0, 1), y[:, 1:].flatten())


@torch.no_grad()
def scores(model: nn.Module, batches: list[Batch]) -> Row:
    hits = loss = count = 0
    with autocast():
        for logits, y in (logits_and_labels(model.eval(), batch) for batch in batches):
            hits, count = hits + int((logits.argmax(1) == y).sum()), count + len(y)
            loss += float(F.cross_entropy(logits, y, reduction="sum"))
    if batches[0]["labels"].dim() > 1:
        return {"perplexity": math.exp(loss / count)}
    return {"accuracy": 100 * hits / count, "NLL": loss / count}


def _parts(is_test: np.ndarray) -> dict[str, np.ndarray]:
    rest, test = (
        np.random.default_rng(0).permutation(np.flatnonzero(x)) for x in (~is_test, is_test)
    )
    found = rest[:TRAINING_ROWS], rest[-VALIDATION_ROWS:], test[:TEST_ROWS]
    return dict(zip(("training", "validation", "test"), found, strict=True))


def _sentences(path: Path, name: str, epochs: int) -> Task:
    """A batch's sentences have similar lengths, which spares padding."""
    data, tokenizer = np.load(path), transformers.AutoTokenizer.from_pretrained(name)
    texts, y, batches = data["text"], torch.from_numpy(data["y"]), {}
    options = {"padding": True, "truncation": True, "max_length": 64, "return_tensors": "pt"}
    for part, rows in _parts(data["is_test"]).items():
        rows = rows[np.argsort([len(text.split()) for text in texts[rows]], kind="stable")]
        batches[part] = [
            {
                **tokenizer(texts[some].tolist(), return_token_type_ids=False, **options),
                "labels": y[some],
            }
            for some in np.array_split(rows, len(rows) // BATCH)
        ]
    load = transformers.AutoModelForSequenceClassification.from_pretrained
    return Task(partial(load, name, num_labels=int(y.max()) + 1), batches, 1e-4, epochs)


def _reviews(path: Path) -> Task:
    data, tokenizer = np.load(path), transformers.AutoTokenizer.from_pretrained(DISTILGPT2)
    batches = {}
    for part, rows in _parts(data["is_test"]).items():
        tokens = torch.tensor(tokenizer(" ".join(data["text"][rows]), verbose=False)["input_ids"])
        blocks = tokens.unfold(0, BLOCK, BLOCK)[: BLOCKS if part == "training" else BLOCKS // 4]
        batches[part] = [{"input_ids": x, "labels": x} for x in blocks.split(BLOCKS_A_BATCH)]
    load = transformers.AutoModelForCausalLM.from_pretrained
    return Task(partial(load, DISTILGPT2, use_cache=False), batches, 1e-4, 2)


def _images() -> Task:
    (train_set, test_set), batches = fashion_mnist(), {}
    parts = train_set[:TRAINING_ROWS], train_set[-2 * VALIDATION_ROWS :], test_set[: 2 * TEST_ROWS]
    for part, (x, y) in zip(("training", "validation", "test"), parts, strict=True):
        pairs = zip(
            F.interpolate(x, size=64, mode="bilinear").split(BATCH), y.split(BATCH), strict=True
        )
        batches[part] = [{"x": images, "labels": labels} for images, labels in pairs]
    return Task(
        lambda: pretrained_resnet18().to(memory_format=torch.channels_last), batches, 1e-3, 5
    )


TASKS: dict[str, Callable[[Path], Task]] = {
    "MiniLM, CLINC": lambda folder: _sentences(folder / "clinc.npz", MINI_LM, 7),
    "MiniLM, TREC": lambda folder: _sentences(folder / "trec.npz", MINI_LM, 4),
    "DistilBERT, SST-2": lambda folder: _sentences(folder / "sst2.npz", DISTILBERT, 0),
    "ResNet-18": lambda _: _images(),
    "distilgpt2": lambda folder: _reviews(folder / "sst2.npz"),
}


@cache
def task_of(name: str, folder: Path) -> Task:
    return TASKS[name](folder)


def _fine_tuned(name: str, folder: Path, seed: int) -> tuple[dict[str, Tensor], float]:
    """Return the weights, and the seconds that the script took, or would take for three epochs."""
    torch.manual_seed(seed)
    task, model = task_of(name, folder), task_of(name, folder).build().train()
    epoch, given = (
        len(task.batches["training"]),
        {x: y.clone() for x, y in model.state_dict().items()},
    )
    new = [p for x, p in model.named_parameters() if x.startswith(("classifier", "fc"))]
    old = [p for p in model.parameters() if p not in set(new)]
    steps, lrs = task.epochs * epoch or epoch // 3, [task.lr, max(task.lr, 3e-3)]
    optimizer = torch.optim.AdamW([{"params": old}, {"params": new}], fused=True)
    options = {"pct_start": 0.1, "anneal_strategy": "linear", "cycle_momentum": False}
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, lrs, steps, **options)
    start = time.process_time()
    for _, batch in zip(range(steps), task.shuffled(), strict=False):
        optimizer.zero_grad()
        with autocast():
            loss = F.cross_entropy(*logits_and_labels(model, batch))
        loss.backward()
        optimizer.step()
        scheduler.step()
    seconds = (time.process_time() - start) * max(3 * epoch / steps, 1)
    return model.state_dict() if task.epochs else given, seconds


_kept = resumable(_fine_tuned, of_a_rival=True)


def fine_tuned(name: str, folder: Path, seed: int) -> tuple[nn.Module, float]:
    (state, seconds), model = _kept(name, folder, seed), task_of(name, folder).build()
    model.load_state_dict(state)
    return model.eval(), seconds
