"""Bayesian variable selection with linear, logistic and network models."""

from .selection.linear.estimators import SpikeSlabClassifier, SpikeSlabRegressor
from .selection.linear.paper.coupling import meeting_times, mixing_time, total_variation_bound
from .selection.linear.paper.variational import MeanField, mean_field
from .selection.neural.estimators import SparseNetClassifier, SparseNetRegressor

__all__ = [
    "MeanField",
    "SparseNetClassifier",
    "SparseNetRegressor",
    "SpikeSlabClassifier",
    "SpikeSlabRegressor",
    "mean_field",
    "meeting_times",
    "mixing_time",
    "total_variation_bound",
]
