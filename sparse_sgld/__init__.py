"""Sparse Bayesian deep learning, in a training loop written for SGD."""

from . import likelihoods
from ._files import atomic_write
from .inputs import InputSchedule
from .optimizer import SparseSGLD
from .posterior import Posterior
from .schedule import CyclicalLR, SamplingSchedule
from .sparse.inference import to_sparse
from .units import Units, load_shrunk, shrink

__all__ = [
    "CyclicalLR",
    "InputSchedule",
    "Posterior",
    "SamplingSchedule",
    "SparseSGLD",
    "Units",
    "atomic_write",
    "likelihoods",
    "load_shrunk",
    "shrink",
    "to_sparse",
]
__version__ = "0.1.0"
