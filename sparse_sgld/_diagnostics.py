"""R-hat and effective sample size, from ArviZ."""

import warnings

import numpy as np
from numpy import ndarray

LEAST_DRAWS = 4  # in each chain


def diagnose(draws: ndarray, *, by_rank: bool = True) -> dict[str, ndarray]:
    """Return "r_hat" and "ess" of each entry of `draws`, which is [chains, draws, …].

    Both are of the draws' ranks (Vehtari et al. 2021), or without `by_rank` of their values.
    """
    with warnings.catch_warnings(action="ignore"):  # of its next version, and of constant entries
        try:
            import arviz
        except ImportError as error:
            raise ImportError('diagnostics need ArviZ: install the extra "diagnostics"') from error
        flat = draws.reshape(*draws.shape[:2], -1).astype(float)
        # ArviZ splits every chain for R-hat, but asks for two; the halves of a single one will do.
        halves = flat if len(flat) > 1 else np.stack(np.split(flat[0, flat.shape[1] % 2 :], 2))
        one, other = (arviz.convert_to_dataset({"x": x}) for x in (halves, flat))
        results = {
            "r_hat": arviz.rhat(one, method="rank" if by_rank else "split"),
            "ess": arviz.ess(other, method="bulk" if by_rank else "mean"),
        }
    return {name: np.array(found["x"]).reshape(draws.shape[2:]) for name, found in results.items()}
