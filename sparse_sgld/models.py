"""The paper's three models, as plain `nn.Module`s."""

import torch.nn.functional as F
from torch import Tensor, nn

from ._checks import check_integer

__all__ = ["LeNet5", "LinearRegression", "LogisticRegression"]


class LeNet5(nn.Module):
    """The paper's widened LeNet-5 (298,650 parameters): images [batch, 1, 28, 28] to 10 logits.

    Examples:
        >>> models.LeNet5()(torch.zeros(2, 1, 28, 28)).shape
        torch.Size([2, 10])
    """

    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(1, 6, 3, padding=1)
        self.conv2 = nn.Conv2d(6, 16, 3, padding=1)
        self.fc1 = nn.Linear(784, 300)
        self.fc2 = nn.Linear(300, 200)
        self.fc3 = nn.Linear(200, 10)
        for parameter in self.parameters():
            if parameter.dim() > 1:
                nn.init.xavier_uniform_(parameter)
            else:
                nn.init.zeros_(parameter)

    def features(self, images: Tensor) -> Tensor:
        """Return the output of the convolutions, [batch, 784]."""
        # Pooling commutes with ReLU, and leaves it a quarter of the work.
        x = F.relu(F.max_pool2d(self.conv1(images), 2))
        return F.relu(F.max_pool2d(self.conv2(x), 2)).flatten(1)

    def forward(self, images: Tensor) -> Tensor:
        x = F.relu(self.fc1(self.features(images)))
        return self.fc3(F.relu(self.fc2(x)))


class _LinearPredictor(nn.Module):
    def __init__(self, p: int, bias: bool = False) -> None:
        super().__init__()
        self.linear = nn.Linear(check_integer("p", p, 1), 1, bias=bias)

    def forward(self, x: Tensor) -> Tensor:
        return self.linear(x).squeeze(-1)


class LinearRegression(_LinearPredictor):
    """Maps [batch, p] to means [batch]. With unit noise the loss is `F.mse_loss(...) / 2`.

    The coefficients are `linear.weight`. As in the paper there is no intercept unless `bias`.

    Args:
        p: The number of inputs.
        bias: Whether there is an intercept.

    Examples:
        >>> models.LinearRegression(5)(torch.zeros(2, 5)).shape
        torch.Size([2])
    """


class LogisticRegression(_LinearPredictor):
    """Maps [batch, p] to logits [batch], for `F.binary_cross_entropy_with_logits`.

    The coefficients are `linear.weight`. As in the paper there is no intercept unless `bias`.

    Args:
        p: The number of inputs.
        bias: Whether there is an intercept.

    Examples:
        >>> models.LogisticRegression(5)(torch.zeros(2, 5)).shape
        torch.Size([2])
    """
