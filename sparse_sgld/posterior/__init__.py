"""Samples kept from a run, and what they say."""

from .posterior import Posterior
from .summaries import Interval, Uncertainty

__all__ = ["Interval", "Posterior", "Uncertainty"]
