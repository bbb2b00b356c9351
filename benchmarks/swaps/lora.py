"""Hugging Face's `Trainer` on a peft LoRA model: which library wrote a docstring's first line?"""

import tempfile

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForSequenceClassification, Trainer, TrainingArguments

from benchmarks.real_models import MINI_LM, docstrings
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
    options |= {"num_data": len(rows), "density": args.density, "total_steps": steps}
    callback = PosteriorCallback()
    swap = {"optimizer_cls_and_kwargs": (SparseSGLD, options), "callbacks": [callback]}

with tempfile.TemporaryDirectory() as folder:
    settings = TrainingArguments(
        folder, learning_rate=1e-3, weight_decay=0.01, max_steps=steps, seed=args.seed,
        per_device_train_batch_size=16, save_strategy="no", disable_tqdm=True,
    )  # fmt: skip
    trainer, report = Trainer(model, settings, train_dataset=rows, **swap), common.Report()
    trainer.train()
    report.trained()

x = {"input_ids": test_tokens, "attention_mask": (test_tokens != 0).long()}
with torch.no_grad():
    if args.swap:
        report.classes(callback.posterior.predict_proba(x), test_labels)
    else:
        report.classes(model.eval()(**x).logits.softmax(1), test_labels)
