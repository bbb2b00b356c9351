"""Where estimators that were pickled by earlier releases look for their classes."""

from .linear import SpikeSlabClassifier, SpikeSlabRegressor

__all__ = ["SpikeSlabClassifier", "SpikeSlabRegressor"]
