"""Bayesian variable selection for linear and logistic regression."""

from ._coupling import meeting_times, mixing_time, total_variation_bound
from ._estimators import SpikeSlabClassifier, SpikeSlabRegressor
from ._variational import MeanField, mean_field

__all__ = [
    "MeanField",
    "SpikeSlabClassifier",
    "SpikeSlabRegressor",
    "mean_field",
    "meeting_times",
    "mixing_time",
    "total_variation_bound",
]
