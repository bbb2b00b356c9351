"""Fine-tune ResNet-18 on FashionMNIST, and shrink it to a quarter of its operations. Needs timm."""

import argparse
import timeit
from pathlib import Path

import safetensors.torch
import timm
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, RandomSampler
from tqdm import tqdm

from devices import chosen_device
from sparse_sgld import (
    SparseSGLD,
    Units,
    atomic_write,
    load_shrunk,
    metrics,
    shrink,
)
from sparse_sgld.datasets import fashion_mnist


def pretrained_resnet18() -> nn.Module:
    """Return the ImageNet network, with one input channel and a new head for ten classes."""
    return timm.create_model("resnet18.a1_in1k", pretrained=True, in_chans=1, num_classes=10)


def seconds(model: nn.Module, images: torch.Tensor) -> float:
    return min(timeit.repeat(lambda: model(images), number=1, repeat=10))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--out", type=Path, default="runs/resnet18.safetensors")
    parser.add_argument("--data", type=Path, help="the folder of the IDX files")
    options = parser.parse_args()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    steps, device = options.steps, chosen_device()

    torch.manual_seed(0)
    train_set, test_set = fashion_mnist(options.data)
    model, example = pretrained_resnet18().to(device), train_set[:1][0]
    units = Units(model, example)
    sampler = SparseSGLD.auto(
        model.parameters(), len(train_set), density=0.25, units=units, total_steps=steps
    )

    loader = DataLoader(train_set, 32, sampler=RandomSampler(train_set, num_samples=32 * steps))
    for images, labels in tqdm(loader):
        sampler.zero_grad()
        F.cross_entropy(model(images.to(device)), labels.to(device)).backward()
        sampler.step()
    print(sampler.summary())

    with atomic_write(options.out) as file:
        file.write(safetensors.torch.save(shrink(model, example).state_dict()))
    small = load_shrunk(pretrained_resnet18(), options.out)

    images, labels = test_set.tensors
    with torch.no_grad():
        probabilities = torch.cat([small(x) for x in images.split(250)]).softmax(1)
        before, after = map(seconds, (model.cpu().eval(), small), [images[:100]] * 2)
    print(f"test accuracy {metrics.accuracy(probabilities, labels):.2%}")
    print(f"{before / after:.1f} times as fast on this CPU, and saved in {options.out}")


if __name__ == "__main__":
    main()
