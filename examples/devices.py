"""A helper of the image examples: choosing a device, and saying why a GPU is left idle."""

import argparse
import platform
import shutil
from pathlib import Path

import torch


def usable_device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).add(1).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0]
        raise argparse.ArgumentTypeError(
            f"{name!r} does not work here ({cause}); try cpu"
        ) from error


def has_nvidia_gpu() -> bool:
    return Path("/dev/nvidiactl").exists() or shutil.which("nvidia-smi") is not None


def _best() -> tuple[torch.device, str]:
    """Return the best device that works, and why a GPU is not it."""
    kinds = {"cuda": torch.cuda, "mps": torch.backends.mps, "xpu": torch.xpu}
    cpu = torch.device("cpu")
    for name in (name for name, kind in kinds.items() if kind.is_available()):
        try:
            return usable_device(name), ""
        except argparse.ArgumentTypeError as error:
            return cpu, f"There is a GPU, but {error}."
    if has_nvidia_gpu() and torch.version.cuda is None:
        return cpu, "There is an NVIDIA GPU, but this torch was built without CUDA."
    if has_nvidia_gpu():
        return cpu, (
            f"There is an NVIDIA GPU, but this torch, built for CUDA {torch.version.cuda}, cannot "
            "reach it. If nvidia-smi shows an older CUDA, update the driver or install a torch "
            "built for that version; otherwise check CUDA_VISIBLE_DEVICES."
        )
    if (platform.system(), platform.machine()) == ("Darwin", "arm64"):
        return cpu, "This Mac has a GPU, but torch's MPS needs a newer macOS or another build."
    return cpu, ""


def chosen_device(asked: torch.device | None = None) -> torch.device:
    """Return the device asked for, or else the best, and say which it is."""
    device, remark = _best() if asked is None else (asked, "")
    name = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    print(f"Running on {device}{name}. {remark}".rstrip())
    return device
