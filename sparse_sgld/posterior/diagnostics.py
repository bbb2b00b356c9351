"""R-hat and effective sample size, from ArviZ."""

from collections import Counter

import numpy as np
import torch
from torch import Tensor


def diagnose(outputs: Tensor, chains: list[int]) -> dict[str, Tensor]:
    """Return both for every entry of `outputs`, which is [samples, …]."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError('diagnostics need ArviZ: install the extra "diagnostics"') from error
    lengths = Counter(chains)
    draws = min(lengths.values())
    if draws < 4:
        raise ValueError(f"diagnostics need 4 samples in every chain, and one has only {draws}")
    labels = torch.tensor(chains, device="cpu")
    # ArviZ wants chains of one length, so each gives its last draws.
    stacked = torch.stack([outputs[labels == chain][-draws:] for chain in lengths])
    # ArviZ splits every chain for R-hat, but asks for two; the halves of a single chain will do.
    halves = stacked if len(lengths) > 1 else stacked[0, draws % 2 :].unflatten(0, (2, -1))

    def statistic(name: str, values: Tensor) -> Tensor:
        data = arviz.convert_to_dataset({"output": values.numpy()})
        return torch.tensor(getattr(arviz, name)(data)["output"].to_numpy(), device="cpu")

    with np.errstate(invalid="ignore", divide="ignore"):  # an output may be constant
        return {"r_hat": statistic("rhat", halves), "ess": statistic("ess", stacked)}
