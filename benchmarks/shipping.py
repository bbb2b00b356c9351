"""A posterior at 10% as it is shipped, beside one dense network: its files and its speed.

The weights are random, and every matrix is cut alike. All run on one thread.
"""

import argparse
import copy
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import onnxruntime
import torch
import torchvision
import transformers
from torch import Tensor, nn

from sparse_sgld import Posterior, SparseSGLD, to_sparse

from .results import Row, store
from .timing import interleaved, mlp, ratio


class Bert(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.bert = transformers.BertForSequenceClassification(transformers.BertConfig())

    def forward(self, tokens: Tensor) -> Tensor:
        return self.bert(tokens).logits


def posterior_of(model: nn.Module, rows: Tensor, samples: int, **options: Any) -> Posterior:
    """Return the samples of up to four chains, with moments from these rows."""
    parts, chains = [], min(samples, 4)
    for _ in range(chains):
        own = copy.deepcopy(model)
        for parameter in own.parameters():
            parameter.data *= 0.5 + torch.rand_like(parameter)
            parameter.grad = torch.zeros_like(parameter)
        sampler = SparseSGLD(own, 1e-6, 60_000, density=0.1, density_steps=0, **options)
        parts.append(Posterior(own, sampler))
        for _ in range(samples // chains):
            sampler.step()
            parts[-1].collect()
    return Posterior.merge(parts).linearize(rows)


def in_onnxruntime(module: nn.Module, x: Tensor) -> tuple[int, Callable[[], object]]:
    """Return the bytes of a module's ONNX files, and a function that runs them."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        torch.onnx.export(module, (x,), path := Path(folder) / "model.onnx", verbose=False)
        session = onnxruntime.InferenceSession(path, options)
        size = sum(each.stat().st_size for each in Path(folder).iterdir())
    return size, partial(session.run, None, {session.get_inputs()[0].name: x.numpy()})


def rows_of(name: str, model: nn.Module, rows: Tensor, batch: int, **options: Any) -> Iterator[Row]:
    x, one = rows[:batch], rows[:1]
    dense_bytes, dense_runtime = in_onnxruntime(model.eval(), x)
    for samples in (1,) if isinstance(model, Bert) else (1, 4):
        posterior = posterior_of(model, rows, samples, **options)
        module = to_sparse(posterior.to_module())
        size, runtime = in_onnxruntime(module, x)
        with tempfile.TemporaryDirectory() as folder:
            posterior.save(path := Path(folder) / "posterior")
            found = {
                "ONNX file ×": size / dense_bytes,
                "own file ×": path.stat().st_size / dense_bytes,
            }
        races = {
            "speed in onnxruntime ×": (dense_runtime, runtime),
            "speed on a batch ×": (partial(model, x), partial(module, x)),
            "speed on one row ×": (partial(model, one), partial(module, one)),
            "speed of `uncertainty` ×": (partial(model, x), partial(posterior.uncertainty, x)),
        }
        for column, (dense, ours) in races.items():
            with torch.no_grad():
                times = interleaved({"dense": {"run": dense}, "ours": {"run": ours}}, 7, x.device)
            found[column] = ratio(times["dense"]["all"], times["ours"]["all"])
        yield {"model": name, "samples": samples, **found}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # these samples are untrained
    images = torch.randn(32, 3, 224, 224).contiguous(memory_format=torch.channels_last)
    resnet = torchvision.models.resnet18().to(memory_format=torch.channels_last)
    rows = [
        *rows_of("MLP 2,048", mlp(784, 2048, 2048, 10), torch.randn(1024, 784), 256),
        *rows_of("BERT-base", Bert(), torch.randint(30_000, (16, 128)), 4),
        *rows_of("ResNet-18, by operations", resnet, images, 8, cost="macs", example=images[:1]),
    ]
    store("shipping", rows)


if __name__ == "__main__":
    main()
