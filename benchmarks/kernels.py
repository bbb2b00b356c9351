"""`to_sparse` and `use_sparse_kernels` against dense models, on one thread and on two.

Figures are times as fast as the dense model in torch, in the faster of its layouts.
"""

import argparse
import copy
import functools
import importlib.util
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import onnxruntime
import torch
import torch.nn.functional as F
import torchvision
import transformers
from torch import Tensor, nn

from sparse_sgld import Posterior, SparseSGLD, to_sparse
from sparse_sgld.datasets import fashion_mnist

from .plain_kernel import in_plain_numba
from .results import Row, resumable, store
from .timing import interleaved, mlp, phases, ratio, seconds

CPU, SAMPLING_STEPS, SECONDS = torch.device("cpu"), 60, 3
Work = Callable[[], object]


class Encoder(nn.Module):
    """BERT-base's twelve layers, which read each line of an image as a token."""

    def __init__(self) -> None:
        super().__init__()
        self.embed, self.head = nn.Linear(28, 768), nn.Linear(768, 10)
        self.bert = transformers.BertModel(transformers.BertConfig(vocab_size=1))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.bert(inputs_embeds=self.embed(x[:, 0])).last_hidden_state.mean(1))


MODELS: dict[str, Callable[[], nn.Module]] = {
    "MLP 1,024": lambda: mlp(784, 1024, 1024, 10),
    "MLP 2,048": lambda: mlp(784, 2048, 2048, 10),
    "MLP 4,096": lambda: mlp(784, 4096, 4096, 10),
    "BERT-base": Encoder,
    "ResNet-18": lambda: torchvision.models.resnet18(num_classes=10),
}
INFERENCE = [  # the model, its density, and the shape of its input
    *((f"MLP {wide}", 0.1, (rows, 784)) for rows in (256, 1) for wide in ("1,024", "2,048")),
    ("MLP 4,096", 0.01, (128, 784)),
    ("MLP 1,024", 0.5, (256, 784)),
    ("BERT-base", 0.1, (4, 1, 128, 28)),
    *(("ResNet-18", density, (8, 3, 224, 224)) for density in (0.1, 0.03)),
]


@resumable
def sampled_weights(name: str, density: float) -> dict[str, Tensor]:
    """A short run on FashionMNIST, which leaves some layers denser than others."""
    model, (x, y) = MODELS[name](), fashion_mnist()[0][:10_000]
    sampler = SparseSGLD.auto(model, len(x), density, total_steps=SAMPLING_STEPS, cycles=1)
    for rows in torch.randint(len(x), (SAMPLING_STEPS, 8 if name == "BERT-base" else 32)):
        sampler.zero_grad()
        images = x[rows].expand(-1, 3 if name == "ResNet-18" else 1, -1, -1)
        F.cross_entropy(model(images), y[rows]).backward()
        sampler.step()
    return model.state_dict()


def thinned(name: str, density: float, masks: str) -> nn.Module:
    model = MODELS[name]().eval().requires_grad_(False)
    if masks == "sampled":
        model.load_state_dict(sampled_weights(name, density))
    for parameter in model.parameters() if masks == "random" else ():
        parameter *= torch.rand(parameter.shape) < (density if parameter.dim() > 1 else 1)
    return model


def in_onnxruntime(model: nn.Module, x: Tensor) -> Work:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    proto = torch.onnx.export(model, (x,), dynamo=True, verbose=False).model_proto
    session = onnxruntime.InferenceSession(proto.SerializeToString(), options)
    return functools.partial(session.run, None, {session.get_inputs()[0].name: x.numpy()})


def with_layers(model: nn.Module, replace: Callable[[Any], Callable[..., Tensor]]) -> nn.Module:
    model = copy.deepcopy(model)
    for layer in (layer for layer in model.modules() if isinstance(layer, nn.Linear)):
        layer.forward = replace(layer)
    return model


def in_csr(layer: nn.Linear) -> Callable[[Tensor], Tensor]:
    weight = layer.weight.to_sparse_csr()
    return lambda x: (weight @ x.flatten(0, -2).T).T.unflatten(0, x.shape[:-1]) + layer.bias


def in_sparseprop(layer: nn.Linear) -> Callable[[Tensor], Tensor]:
    from sparseprop.modules import SparseLinear

    return SparseLinear(layer.weight.data, layer.bias).forward


def times_as_fast(rivals: dict[str, dict[str, Work]]) -> Row:
    """Compare with the fastest of the rivals whose names start with "torch,"."""
    for _ in range(2):  # the first round compiles
        each = sum(seconds(work) for own in rivals.values() for work in own.values())
    times = interleaved(rivals, min(max(round(SECONDS / each), 7), 300), CPU)
    dense = (times.pop(name)["all"] for name in rivals if name.startswith("torch,"))
    best = min(dense, key=statistics.median)
    found = {name: ratio(best, own["all"]) for name, own in times.items()}
    return {"dense ms": 1000 * statistics.median(best), **found}


def calling(models: dict[str, Any], x: Tensor) -> dict[str, dict[str, Work]]:
    return {name: {"run": functools.partial(model, x)} for name, model in models.items()}


def inference(name: str, model: nn.Module, x: Tensor) -> Row:
    rivals = calling({"torch, plain": model}, x)
    expected = model(x)
    if name.startswith("ResNet"):
        layout: dict[str, Any] = {"memory_format": torch.channels_last}
        model, x = copy.deepcopy(model).to(**layout), x.to(**layout)
        rivals |= calling({"torch, channels last": model}, x)
    else:
        rivals |= calling({"torch.sparse": with_layers(model, in_csr)}, x)
    if name.startswith("MLP") and importlib.util.find_spec("sparseprop"):
        rivals |= calling({"SparseProp": with_layers(model, in_sparseprop)}, x)
    if name.startswith("MLP") and len(x) > 1 and torch.get_num_threads() == 1:
        rivals |= calling({"plain numba": with_layers(model, in_plain_numba)}, x)
    sparse = to_sparse(model)
    for run in (*(rival["run"] for rival in rivals.values()), lambda: sparse(x)):
        torch.testing.assert_close(run(), expected, rtol=1e-3, atol=1e-3)
    found = times_as_fast(rivals | calling({"ours": sparse}, x))
    if name.startswith("MLP"):
        found["against onnxruntime"] = in_bursts(in_onnxruntime(model, x), lambda: sparse(x))
    return found


def in_bursts(theirs: Work, ours: Work) -> float:
    """Time runs of calls with pauses between, since each library's idle threads slow the other."""
    medians = []
    for work in [theirs, ours] * 5:
        time.sleep(0.05)
        medians.append(statistics.median(seconds(work) for _ in range(11)))
    return ratio(medians[::2], medians[1::2])


def inferences() -> Iterator[tuple[Row, Row]]:
    for name, density, shape in INFERENCE:
        for masks in ("random", "sampled") if density < 0.5 else ("random",):
            model, x = thinned(name, density, masks), torch.randn(shape)
            case = {"model": name, "rows": shape[0], "density": f"{density:.0%}", "masks": masks}
            with torch.no_grad():
                found = inference(name, model, x)
            yield {"work": "inference", **case}, found


def posterior(name: str, x: Tensor) -> Row:
    model = MODELS[name]()
    sampler = SparseSGLD.auto(model, 60_000, 0.1, total_steps=40, cycles=1)
    samples = Posterior(model, sampler)
    for phase in [*phases(model, sampler, x).values()] * 40:
        phase()
    assert len(samples) == 4
    with torch.no_grad():
        return times_as_fast(calling({"torch,": model, "ours": to_sparse(samples.to_module())}, x))


def training(name: str, x: Tensor, rival: Any, **options: Any) -> Row:
    dense, model = MODELS[name](), MODELS[name]()
    sampler = SparseSGLD(model, 1e-3, 60_000, density_steps=0, **options)
    sampler.use_sparse_kernels(model)
    theirs = phases(dense, rival(dense.parameters(), 1e-3), x)
    return times_as_fast({"torch,": theirs, "ours": phases(model, sampler, x)})


def others() -> Iterator[tuple[Row, Row]]:
    x = torch.randn(256, 784)
    for name in ("MLP 1,024", "MLP 2,048"):
        case = {"model": name, "rows": len(x), "density": "10%"}
        yield {"work": "four samples", **case}, posterior(name, x)
        found = training(name, x, torch.optim.Adam, density=0.1, betas=(0.9, 0.999))
        yield {"work": "training, beside Adam", **case}, found
    case = {"model": "MLP 4,096", "rows": 128, "density": "1%"}
    found = training("MLP 4,096", x[:128], torch.optim.SGD, density=0.01, screen=0.002)
    yield {"work": "training, beside SGD", **case}, found


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore")  # the runs are too short to learn
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    rows: dict[str, Row] = {}
    for threads in (2, 1):
        torch.set_num_threads(threads)
        for case, found in (each for part in (others, inferences) for each in part()):
            print(threads, *case.values(), found, flush=True)
            rows.setdefault(str(case), case).update({f"{x} ({threads})": found[x] for x in found})
    store("kernels", rows.values())


if __name__ == "__main__":
    main()
