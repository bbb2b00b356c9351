"""Sparse Bayesian deep learning, in a training loop written for SGD."""

from . import likelihoods
from ._files import atomic_write
from ._migrations import pickles as _pickles
from .optim.optimizer import SparseSGLD
from .optim.schedule import CyclicalLR, SamplingSchedule
from .posterior import Posterior
from .pruning import Units, load_shrunk, shrink
from .sampling import sample
from .selection.neural import InputSchedule
from .sparse.inference import to_sparse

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
    "sample",
    "shrink",
    "to_sparse",
]
__version__ = "0.1.0"

_pickles.install()
