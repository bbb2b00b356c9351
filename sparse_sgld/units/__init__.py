"""Whole units: finding a model's neurons, channels, heads and inputs, and removing them."""

from ._shrink import load_shrunk, shrink
from ._units import Units

__all__ = ["Units", "load_shrunk", "shrink"]
