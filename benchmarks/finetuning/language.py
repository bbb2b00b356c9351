"""A fine-tuned posterior's scores of two language models, beside those models' own losses."""

import argparse
from pathlib import Path

import numpy as np
import torch
import transformers

from benchmarks.results import Row, store
from benchmarks.timing import peak_megabytes
from sparse_sgld import Posterior, SparseSGLD

from .methods import DENSITY

MODELS = {
    "distilbert/distilgpt2": transformers.AutoModelForCausalLM,
    "google-t5/t5-small": transformers.AutoModelForSeq2SeqLM,
}
STEPS, BATCH, HELD, LENGTH = 20, 2, 16, 32


def scores(name: str, sentences: list[str]) -> Row:
    model, tokenizer = (
        MODELS[name].from_pretrained(name),
        transformers.AutoTokenizer.from_pretrained(name),
    )
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    rows = tokenizer(
        sentences, padding=True, truncation=True, max_length=LENGTH, return_tensors="pt"
    )
    rows["labels"] = rows["input_ids"].where(rows["attention_mask"] == 1, -100)

    def batch(first: int, count: int) -> dict[str, torch.Tensor]:
        return {key: values[first : first + count] for key, values in rows.items()}

    sampler = SparseSGLD.finetune(model, len(sentences), DENSITY, total_steps=STEPS)
    posterior, held = Posterior(model, sampler), batch(0, HELD)
    for step in range(STEPS):
        sampler.zero_grad()
        model(**batch(HELD + BATCH * step, BATCH)).loss.backward()
        sampler.step()
    tokens = int((held["labels"][:, int(not model.config.is_encoder_decoder) :] != -100).sum())
    with torch.no_grad():
        own = [posterior.load_sample(i, model).eval()(**held).loss for i in range(len(posterior))]
    found = {"model": name, "the samples' own loss": float(torch.stack(own).mean())}
    found["NLL"] = -float(posterior.log_likelihood(held).sum()) / tokens
    found["MB to calibrate"] = round(peak_megabytes(lambda: posterior.calibrate(held)))
    many = Posterior.merge([posterior] * 4)
    found["MB with four times the samples"] = round(peak_megabytes(lambda: many.calibrate(held)))
    found["NLL, calibrated"] = -float(posterior.log_likelihood(held).sum()) / tokens
    print(posterior.summary(held))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with sst2.npz")
    texts = np.load(parser.parse_args().folder / "sst2.npz")["text"]
    torch.manual_seed(0)
    sentences = np.random.default_rng(0).permutation(texts)[:1000].tolist()
    store("language", [scores(name, sentences) for name in MODELS])


if __name__ == "__main__":
    main()
