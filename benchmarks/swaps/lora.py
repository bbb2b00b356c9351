"""Hugging Face's `Trainer` on a peft LoRA model: which library wrote a docstring's first line?"""

import tempfile

from peft import LoraConfig, get_peft_model
from transformers import AutoModelForSequenceClassification, Trainer, TrainingArguments

from benchmarks.data import MINI_LM, Scored, docstrings, with_random_tokens
from sparse_sgld import SparseSGLD
from sparse_sgld.integrations.transformers import PosteriorCallback

from . import common

args = common.arguments(density=0.3)
tokens, labels, test_tokens, test_labels = docstrings()
if args.validate:
    test_tokens, test_labels = tokens[3000:], labels[3000:]
rows = [
    {"input_ids": ids, "attention_mask": (ids != 0).long(), "labels": label}
    for ids, label in zip(tokens[:3000], labels[:3000], strict=True)
]
base = AutoModelForSequenceClassification.from_pretrained(MINI_LM, num_labels=4)
model = get_peft_model(base, LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16))

steps, swap = 300, {}
if args.swap:
    options = {"lr": 1e-3, "betas": (0.9, 0.999), "decoupled_weight_decay": True}
    options |= common.added(args, len(rows), steps)
    callback = PosteriorCallback()
    swap = {"optimizer_cls_and_kwargs": (SparseSGLD, options), "callbacks": [callback]}

with tempfile.TemporaryDirectory() as folder:
    settings = TrainingArguments(
        folder, learning_rate=1e-3, weight_decay=0.01, max_steps=steps, seed=args.seed,
        per_device_train_batch_size=16, save_strategy="no", disable_tqdm=True,
    )  # fmt: skip
    trainer, report = Trainer(model, settings, train_dataset=rows, **swap), common.Report()
    trainer.train()

# In the far rows all words are random, and in the shifted ones a quarter.
random = (with_random_tokens(test_tokens, share, 2000, 30_000) for share in (1, 0.25))
others = (each.where(test_tokens > 102, test_tokens) for each in random)
known, x, far, shifted = (
    {"input_ids": ids, "attention_mask": (ids != 0).long()}
    for ids in (tokens[:3000], test_tokens, *others)
)
posterior = callback.posterior if args.swap else None
report.trained(model, posterior, (known, labels[:3000]), Scored(x, test_labels, far, shifted))
