"""Small networks that several benchmarks train."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

BLOCK, WIDTH = 32, 96  # of the GPT


class GPT(nn.Module):
    def __init__(
        self,
        words: int = 128,
        block: int = BLOCK,
        width: int = WIDTH,
        depth: int = 2,
        heads: int = 4,
    ) -> None:
        super().__init__()
        self.tokens, self.positions = nn.Embedding(words, width), nn.Embedding(block, width)
        options = {"dropout": 0.0, "activation": "gelu", "batch_first": True, "norm_first": True}
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, heads, 4 * width, **options) for _ in range(depth)
        )
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, words, bias=False)
        self.head.weight = self.tokens.weight
        for parameter in self.parameters():
            if parameter.dim() > 1:
                nn.init.normal_(parameter, std=0.02)

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.tokens(tokens) + self.positions.weight
        mask = nn.Transformer.generate_square_subsequent_mask(x.shape[1], x.device)
        for layer in self.layers:
            x = layer(x, mask, is_causal=True)
        return self.head(self.norm(x))


def conv(inputs: int, outputs: int, size: int, stride: int) -> nn.Module:
    layer = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs))


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.first, self.second = conv(inputs, outputs, 3, 2), conv(outputs, outputs, 3, 1)
        self.shortcut = conv(inputs, outputs, 1, 2)

    def forward(self, x: Tensor) -> Tensor:
        return F.relu(self.second(F.relu(self.first(x))) + self.shortcut(x))


def small_resnet() -> nn.Module:
    body = conv(1, 16, 3, 2), nn.ReLU(), Block(16, 32), Block(32, 64)
    return nn.Sequential(*body, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10))


def pretrained_resnet18() -> nn.Module:
    """Return the ImageNet network, with one input channel and a new head for ten classes."""
    import timm

    return timm.create_model("resnet18.a1_in1k", pretrained=True, in_chans=1, num_classes=10)


@torch.no_grad()
def outputs_and_features(
    model: nn.Module, x: Any
) -> tuple[Tensor, Tensor | None, nn.Module | None]:
    """Return a model's outputs, its last linear layer's inputs, and that layer."""
    last: list[Any] = [None, None]

    def note(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        last[:] = inputs[0].clone(), layer

    linear = (layer for layer in model.modules() if isinstance(layer, nn.Linear))
    handles = [layer.register_forward_pre_hook(note) for layer in linear]
    outputs = model(**x).logits if isinstance(x, dict) else model(x)
    for handle in handles:
        handle.remove()
    return outputs, *last
