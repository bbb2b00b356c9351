"""Bayesian variable selection for linear and logistic regression."""

from ._paper.coupling import meeting_times, mixing_time, total_variation_bound
from ._paper.variational import MeanField, mean_field
from .linear import SpikeSlabClassifier, SpikeSlabRegressor

__all__ = [
    "MeanField",
    "SpikeSlabClassifier",
    "SpikeSlabRegressor",
    "mean_field",
    "meeting_times",
    "mixing_time",
    "total_variation_bound",
]
