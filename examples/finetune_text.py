"""Fine-tunes MiniLM with Hugging Face's `Trainer`, and shows the sentences it is least sure of.

The task is to tell which library wrote the first line of a docstring, so there is no data set to
download. Pass `--csv FILE`, with the columns text and label, to use sentences of your own.
"""

import argparse
import inspect
import random
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats
import torch
import transformers

from sparse_sgld import SamplingSchedule, SparseSGLD, metrics
from sparse_sgld.integrations.transformers import PosteriorCallback

LIBRARIES = {"numpy": np, "torch": torch, "pandas": pd.DataFrame, "scipy": scipy.stats}


def docstrings() -> list[tuple[str, str]]:
    found = {}
    for library, owner in LIBRARIES.items():
        for member in (item for name, item in vars(owner).items() if not name.startswith("_")):
            paragraphs = (inspect.getdoc(member) or "").split("\n\n")[:2]
            sentences = (" ".join(text.split()) for text in paragraphs if text.endswith("."))
            found |= {text: library for text in sentences if 20 < len(text) < 120}
    return list(found.items())


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--csv", type=Path)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--density", type=float, default=0.01)
parser.add_argument("--out", type=Path, default=Path("runs/finetune_text"))
args = parser.parse_args()

transformers.set_seed(0)
pairs = (
    docstrings() if args.csv is None else pd.read_csv(args.csv)[["text", "label"]].values.tolist()
)
random.shuffle(pairs)
held, training = pairs[: len(pairs) // 5], pairs[len(pairs) // 5 :]
classes = sorted({label for _, label in pairs})
tokenizer = transformers.AutoTokenizer.from_pretrained(args.model)
rows = [tokenizer(text, truncation=True) | {"labels": classes.index(y)} for text, y in training]

kind = transformers.AutoModelForSequenceClassification
model = kind.from_pretrained(args.model, num_labels=len(classes))
head = model.classifier.parameters()
optimizer = SparseSGLD.finetune(
    model.named_parameters(), len(rows), args.density, new=head, total_steps=args.steps
)
# Trainer would otherwise add a scheduler of its own, and the run would have only one cycle.
schedule, callback = SamplingSchedule(optimizer, args.steps), PosteriorCallback()
with tempfile.TemporaryDirectory() as folder:
    settings = transformers.TrainingArguments(
        folder, max_steps=args.steps, per_device_train_batch_size=16, save_strategy="no",
    )  # fmt: skip
    transformers.Trainer(
        model, settings, train_dataset=rows, processing_class=tokenizer,
        optimizers=(optimizer, schedule), callbacks=[callback],
    ).train()  # fmt: skip

inputs = tokenizer([text for text, _ in held], padding=True, truncation=True, return_tensors="pt")
probabilities, entropy, _ = callback.posterior.uncertainty(inputs, batch_size=64)
labels = torch.tensor([classes.index(label) for _, label in held])
print(f"accuracy {metrics.accuracy(probabilities, labels):.1%} on {len(held)} held-out sentences")
print("It is least sure of:")
for row in entropy.argsort(descending=True)[:8].tolist():
    chance, guess = probabilities[row].max(0)
    print(f"  {chance:.0%} {classes[guess]}, truly {held[row][1]}: {held[row][0]}")

args.out.mkdir(parents=True, exist_ok=True)
callback.posterior.save(path := args.out / "posterior.safetensors")
print(f"{len(callback.posterior)} samples take {path.stat().st_size / 1e6:.1f} MB, in {path}")
