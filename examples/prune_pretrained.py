"""Takes a sentence encoder from the hub to a sparse file, with no labels, and runs that file.

The encoder teaches its sparse copy on sentences from Python's own manual. Pass `--text FILE`, with
a sentence in each line, to use those that it will really meet.
"""

import argparse
import pydoc_data.topics
import random
import re
import timeit
from pathlib import Path

import torch
import transformers
from torch import Tensor, nn
from torch.utils.data import DataLoader

from sparse_sgld import Posterior, sample, to_sparse

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--text", type=Path)
parser.add_argument("--density", type=float, default=0.2)
parser.add_argument("--steps", type=int, help="0 gives the solved start alone")
parser.add_argument("--out", type=Path, default=Path("runs/prune_pretrained"))
args = parser.parse_args()

if args.text is None:
    manual = " ".join(" ".join(pydoc_data.topics.topics.values()).split())
    sentences = sorted(set(re.findall(r"[A-Z][\w ,'-]{20,120}\.", manual)))
else:
    sentences = args.text.read_text(encoding="utf-8-sig").splitlines()
random.Random(0).shuffle(sentences)
tokenizer = transformers.AutoTokenizer.from_pretrained(args.model)


def tokens(some: list[str]) -> dict[str, Tensor]:
    return dict(tokenizer(some, padding=True, truncation=True, return_tensors="pt"))


count = min(len(sentences) // 5, 128)
held, loader = tokens(sentences[:count]), DataLoader(sentences[count:], 16, collate_fn=tokens)
dense = transformers.AutoModel.from_pretrained(args.model)

args.out.mkdir(parents=True, exist_ok=True)
options = {"steps": args.steps, "teacher": True, "checkpoint": args.out / "checkpoint"}
sample(dense, loader, args.density, **options).save(path := args.out / "posterior.safetensors")
options["checkpoint"].unlink()

# The file holds all the weights, so an untrained model of the same shape will do.
blank = transformers.AutoModel.from_config(dense.config)
posterior = Posterior.load(path, blank)
sparse = to_sparse(posterior.load_sample(0, blank))


@torch.no_grad()
def embeddings(model: nn.Module) -> Tensor:
    return (model(**held).last_hidden_state * held["attention_mask"][..., None]).sum(1)


similarity = torch.cosine_similarity(embeddings(dense), embeddings(sparse)).mean()
before, after = (timeit.timeit(lambda x=x: embeddings(x), number=3) for x in (dense, sparse))
size = sum(parameter.nbytes for parameter in dense.parameters())
print(f"{path} takes {path.stat().st_size / 1e6:.1f} MB, and the dense model {size / 1e6:.1f} MB")
print(f"on {count} held-out sentences, the embeddings' mean cosine is {similarity:.3f}")
print(f"it runs {before / after:.1f} times as fast")
strange = tokens(["Der Zug nach Basel fährt heute von Gleis sieben."])
usual, foreign = posterior.novelty(held).median(), posterior.novelty(strange).item()
print(f"their median novelty is {usual:.2f}, and that of a German sentence {foreign:.2f}")
