"""The unchanged recipe on a language model: distilgpt2's next-token loss on film reviews."""

import argparse
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.results import print_table, resumable
from sparse_sgld import Posterior, SparseSGLD

from .methods import DENSITY, train, trainable

MODEL, BLOCK, BATCH, STEPS, TEST_BLOCKS = "distilbert/distilgpt2", 64, 2, 150, 40


def blocks(sentences: np.ndarray) -> Tensor:
    text = "\n".join(np.random.default_rng(0).permutation(sentences))
    tokens = AutoTokenizer.from_pretrained(MODEL)(text, return_tensors="pt")["input_ids"][0]
    return tokens.unfold(0, BLOCK + 1, BLOCK)


class NextToken(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.gpt = AutoModelForCausalLM.from_pretrained(MODEL)

    def forward(self, x: Tensor) -> Tensor:
        return self.gpt(x).logits.flatten(0, 1)


@resumable
def next_token_loss(folder: str, method: str) -> float:
    data = np.load(Path(folder) / "sst2.npz")
    training = blocks(data["text"][~data["is_test"]])[: STEPS * BATCH]
    test = blocks(data["text"][data["is_test"]])[:TEST_BLOCKS].split(10)
    batches = (({"x": x[:, :-1]}, x[:, 1:].flatten()) for x in training.split(BATCH))
    torch.manual_seed(0)
    model = NextToken()
    if method == "finetune":
        rows = BLOCK * len(training)
        optimizer = SparseSGLD.finetune(model.parameters(), rows, DENSITY, total_steps=STEPS)
        posterior = Posterior(model, optimizer)
        train(model, optimizer, batches, STEPS)
        each = (posterior.log_likelihood(x[:, :-1], x[:, 1:].flatten(), None) for x in test)
        return -float(torch.cat(list(each)).mean())
    if method == "LoRA":
        config = LoraConfig(r=8, lora_alpha=16, target_modules="all-linear", fan_in_fan_out=True)
        model.gpt = get_peft_model(model.gpt, config)
        train(model, torch.optim.AdamW(trainable(model), 1e-3), batches, STEPS)
    with torch.no_grad():
        losses = [F.cross_entropy(model.eval()(x[:, :-1]), x[:, 1:].flatten()) for x in test]
    return float(torch.stack(losses).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="with sst2.npz")
    folder = parser.parse_args().folder
    torch.set_flush_denormal(True)
    methods = "finetune", "pretrained", "LoRA"
    print_table(["", "loss"], ([x, f"{next_token_loss(folder, x):.3f}"] for x in methods))


if __name__ == "__main__":
    main()
