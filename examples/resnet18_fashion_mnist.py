"""Sparsify a pretrained ResNet-18 to 10% while fine-tuning it on FashionMNIST. Needs timm."""

import argparse

import timm
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, RandomSampler
from tqdm import tqdm

from devices import chosen_device
from sparse_sgld import Posterior, SamplingSchedule, SparseSGLD, metrics
from sparse_sgld.datasets import fashion_mnist


def pretrained_resnet18() -> nn.Module:
    """Return the ImageNet network, with one input channel and a new head for ten classes."""
    return timm.create_model("resnet18.a1_in1k", pretrained=True, in_chans=1, num_classes=10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    steps = parser.parse_args().steps
    device = chosen_device()

    torch.manual_seed(0)
    train_set, test_set = fashion_mnist()
    model = pretrained_resnet18().to(device)
    sampler = SparseSGLD.auto(model.named_parameters(), len(train_set), density=0.1)
    schedule = SamplingSchedule(sampler, steps)
    posterior = Posterior(model, sampler, schedule=schedule)

    loader = DataLoader(train_set, 32, sampler=RandomSampler(train_set, num_samples=32 * steps))
    for images, labels in tqdm(loader):
        sampler.zero_grad()
        F.cross_entropy(model(images.to(device)), labels.to(device)).backward()
        sampler.step()
        schedule.step()
        posterior.collect()

    images, labels = test_set.tensors
    print(sampler.summary())
    print(f"test accuracy {metrics.accuracy(posterior.predict_proba(images), labels):.2%}")


if __name__ == "__main__":
    main()
