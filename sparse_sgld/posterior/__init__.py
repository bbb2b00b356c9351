"""Samples kept from a run, and what they say."""

from ._posterior import Posterior
from ._predictive import Interval, Uncertainty

__all__ = ["Interval", "Posterior", "Uncertainty"]
