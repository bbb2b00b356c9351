"""The paper's data: FashionMNIST, and its simulated regressions."""

from ._fashion_mnist import FASHION_MNIST_CLASSES, fashion_mnist
from ._simulated import Simulation, simulate_linear, simulate_logistic

__all__ = [
    "FASHION_MNIST_CLASSES",
    "Simulation",
    "fashion_mnist",
    "simulate_linear",
    "simulate_logistic",
]
