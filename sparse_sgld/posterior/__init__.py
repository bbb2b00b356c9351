"""Samples kept from a run, and what they say."""

from .posterior import Posterior
from .predictive import Interval, Uncertainty

__all__ = ["Interval", "Posterior", "Uncertainty"]
