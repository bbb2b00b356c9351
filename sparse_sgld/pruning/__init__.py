"""Whole units: finding a model's neurons, channels, heads and inputs, and removing them."""

from .shrinking import load_shrunk, shrink
from .units import Units

__all__ = ["Units", "load_shrunk", "shrink"]
