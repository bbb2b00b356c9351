"""What chains saw of their switches, by input, with its Monte Carlo error."""

import importlib.util
from typing import Any

import numpy as np
import scipy.sparse
from numpy import ndarray

from sparse_sgld._diagnostics import LEAST_DRAWS, diagnose

DISAGREEMENT = 0.3  # between two chains' inclusion probabilities, above which there is a warning
MOST_DIAGNOSED = 1000  # switches, the most often active


class Selection:
    """Built from `draws` [draws, switches], chain after chain, and estimates of the probabilities.

    Those, `batches`, are [chains, batches of each, switches]. `switch_of` is each input's switch,
    or −1 if it has none: it is then `forced`, or never active.
    """

    def __init__(self, switch_of: ndarray, forced: ndarray, draws: Any, batches: ndarray) -> None:
        self.switch_of, self.draws = switch_of, scipy.sparse.csc_array(draws, dtype=bool)
        self.forced, self.batches = forced, batches
        means = batches.mean(1)
        self.by_chain = np.clip(self.by_input(means, 0.0) + forced, 0, 1)
        # Batches of a chain that is stuck agree with each other, but not with other chains.
        errors = _standard_error(np.concatenate(batches)), _standard_error(means)
        self.error = self.by_input(np.fmax(*errors), 0.0)
        counts = np.diff(self.draws.indptr)
        self.seen = np.argsort(-counts, kind="stable")[: min(MOST_DIAGNOSED, (counts > 0).sum())]

    def by_input(self, values: ndarray, otherwise: float) -> ndarray:
        """Spread values of the switches, on the last axis, over the inputs."""
        ends = [(0, 0)] * (values.ndim - 1) + [(0, 1)]
        return np.pad(values, ends, constant_values=otherwise)[..., self.switch_of]

    def widest_gap(self) -> tuple[int, float, float] | None:
        """If the chains disagree, return on which input most, and their extreme estimates."""
        j = int(np.ptp(self.by_chain, axis=0).argmax())
        low, high = self.by_chain[:, j].min(), self.by_chain[:, j].max()
        return (j, low, high) if high - low > DISAGREEMENT else None

    def diagnostics(self) -> dict[str, ndarray]:
        """Return R-hat and effective sizes if ArviZ is installed; NaN where nothing moved."""
        if importlib.util.find_spec("arviz") is None:
            return {}
        on = self.draws[:, self.seen].toarray()
        moved = ~on.all(0)
        on = on[:, moved].reshape(len(self.by_chain), len(on) // len(self.by_chain), moved.sum())
        result = {name: np.full(self.draws.shape[1], np.nan) for name in ("r_hat", "ess")}
        if on.size and on.shape[1] >= LEAST_DRAWS:
            for name, values in diagnose(on, by_rank=False).items():  # ranks add nothing to flags
                result[name][self.seen[moved]] = values
        return {name: self.by_input(values, np.nan) for name, values in result.items()}


def _standard_error(estimates: ndarray) -> ndarray:
    if len(estimates) < 2:
        return np.full(estimates.shape[1], np.nan)
    return estimates.std(0, ddof=1) / np.sqrt(len(estimates))
