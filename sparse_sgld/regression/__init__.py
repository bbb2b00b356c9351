"""Bayesian variable selection with linear, logistic and network models."""

from ._paper.coupling import meeting_times, mixing_time, total_variation_bound
from ._paper.variational import MeanField, mean_field
from .linear import SpikeSlabClassifier, SpikeSlabRegressor
from .network import SparseNetClassifier, SparseNetRegressor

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
