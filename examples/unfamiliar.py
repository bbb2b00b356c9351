"""A helper of the LeNet-5 example: unfamiliar images, and how well uncertainty finds them."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import Tensor


def mean_image(images: Tensor) -> Tensor:
    """Pixels come less the mean training image; each one's darkest value gives that away."""
    return -images.amin(0)


def digits_like(images: Tensor) -> Tensor:
    """Return scikit-learn's 1,797 digits, laid out as MNIST's and prepared as `images` are."""
    digits = torch.from_numpy(load_digits().images).float().unsqueeze(1) / 16
    return F.pad(F.interpolate(digits, 20, mode="bilinear"), [4] * 4) - mean_image(images)


def auroc(familiar: Tensor, unfamiliar: Tensor) -> float:
    """Return the chance that an unfamiliar image is doubted more than a familiar one."""
    truth = [False] * len(familiar) + [True] * len(unfamiliar)
    return float(roc_auc_score(truth, torch.cat([familiar, unfamiliar])))
