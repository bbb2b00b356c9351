"""The experiments with LeNet-5 on FashionMNIST."""
