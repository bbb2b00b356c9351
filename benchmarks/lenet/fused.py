"""LeNet-5 with its layers in C, which makes long experiments fit on two cores.

torch's convolutions are built for many channels, and take most of an iteration on LeNet-5's six
and sixteen. This computes the same function and gradients to rounding (a test holds it to that).
It also skips zero weights. Accuracy experiments give it to every method alike; the speed
benchmarks never use it.
"""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sparse_sgld.models import LeNet5


@cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_suffix(".c"), Path(folder) / "fused.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run(["gcc", *flags, source, "-o", target], check=True)
        return ctypes.CDLL(str(target))


def _constant(name: str) -> int:
    return ctypes.c_int.in_dll(_library(), name).value


def _tiles(images: int) -> int:
    """Return how many vectors hold so many images."""
    return -(-images // _constant("lane_count"))


def _call(name: str, *arguments: Tensor | int) -> None:
    laid_out = [x.contiguous() if isinstance(x, Tensor) else x for x in arguments]
    plain = [ctypes.c_void_p(x.data_ptr()) if isinstance(x, Tensor) else x for x in laid_out]
    getattr(_library(), name)(*plain)


def _in_lanes(rows: Tensor) -> Tensor:
    """Return [batch, units] as a new [units, batch], padded with zeros to whole vectors."""
    lanes = torch.zeros(rows.shape[1], _tiles(len(rows)) * _constant("lane_count"))
    lanes[:, : len(rows)] = rows.t()
    return lanes


def _convolve(images: Tensor, convolutions: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Return the features, and what their backward pass needs."""
    tiles = _tiles(len(images))
    features = torch.empty(784, tiles * _constant("lane_count"))
    saved = torch.empty(tiles * _constant("tile_bytes"), dtype=torch.uint8)
    _call("features", len(images), images, *convolutions, saved, features)
    return features, saved


def _convolve_backward(w2: Tensor, saved: Tensor, gradient: Tensor) -> list[Tensor]:
    gradients = [torch.empty(shape) for shape in ((6, 1, 3, 3), (6,), (16, 6, 3, 3), (16,))]
    _call("features_backward", gradient.shape[1], w2, saved, gradient, *gradients)
    return gradients


class _Features(torch.autograd.Function):
    """The convolutions alone, for a network whose linear layers torch is to run."""

    @staticmethod
    def forward(ctx: Any, images: Tensor, *convolutions: Tensor) -> Tensor:
        features, saved = _convolve(images, convolutions)
        ctx.save_for_backward(convolutions[2], saved)
        return features[:, : len(images)].t()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        w2, saved = ctx.saved_tensors
        return None, *_convolve_backward(w2, saved, _in_lanes(gradient))


class _Network(torch.autograd.Function):
    """The whole network, with linear layers that skip their zeros."""

    @staticmethod
    def forward(ctx: Any, images: Tensor, *params: Tensor) -> Tensor:
        x, ctx.saved = _convolve(images, params[:4])
        ctx.params, ctx.activations = params, [x]
        for weight, bias in zip(params[4::2], params[5::2], strict=True):
            y = torch.empty(len(weight), x.shape[1])
            _call("linear", _tiles(x.shape[1]), *weight.shape, len(y) > 10, weight, bias, x, y)
            ctx.activations.append(x := y)
        return x[:, : len(images)].t().contiguous()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        dy, gradients = _in_lanes(gradient), list[Tensor]()
        for layer in (2, 1, 0):
            weight, (x, y) = ctx.params[4 + 2 * layer], ctx.activations[layer : layer + 2]
            db, dx = torch.empty(len(y)), torch.empty_like(x)
            _call(
                "linear_backward",
                _tiles(x.shape[1]),
                *weight.shape,
                layer < 2,
                weight,
                y,
                dy,
                db,
                dx,
            )
            gradients[:0], dy = (dy @ x.t(), db), dx
        if not ctx.needs_input_grad[1]:
            return None, None, None, None, None, *gradients
        return None, *_convolve_backward(ctx.params[2], ctx.saved, dy), *gradients


def fused_wins() -> bool:
    """Say whether the processor has AVX2 or AVX-512, without which the C code is slow."""
    return (
        torch.backends.cpu.get_cpu_capability().startswith("AVX")
        and shutil.which("gcc") is not None
    )


class FusedLeNet5(LeNet5):
    """`LeNet5` for float32 images on the CPU, several times as fast on one thread.

    Where that would not be faster, it is the plain network.
    """

    is_fused = fused_wins()

    def convolutions(self, images: Tensor) -> list[Tensor]:
        if images.shape[1:] != (1, 28, 28) or images.dtype != torch.float32 or not images.is_cpu:
            raise ValueError("the fused network takes float32 images [batch, 1, 28, 28] on the CPU")
        return [*self.conv1.parameters(), *self.conv2.parameters()]

    def features(self, images: Tensor) -> Tensor:
        if not self.is_fused:
            return super().features(images)
        return _Features.apply(images, *self.convolutions(images))

    def forward(self, images: Tensor) -> Tensor:
        layers = self.fc1, self.fc2, self.fc3
        is_dense = np.count_nonzero(self.fc1.weight.detach().numpy().ravel()[::235]) > 150  # 15%
        if is_dense or not self.is_fused:
            return super().forward(images)
        for layer in layers:  # torch.nn.utils.prune applies its masks in these hooks
            for hook in layer._forward_pre_hooks.values():
                hook(layer, ())
        linear = [tensor for layer in layers for tensor in (layer.weight, layer.bias)]
        return _Network.apply(images, *self.convolutions(images), *linear)
