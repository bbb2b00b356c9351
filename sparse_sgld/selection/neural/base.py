"""What the two network estimators share: sampling, reports, and saving."""

import json
import warnings
from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from numpy import ndarray
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from sparse_sgld._checks import check_flag, check_integer, check_number
from sparse_sgld._files import PathLike, damaged
from sparse_sgld.selection.grouping import FORCED, numbered
from sparse_sgld.selection.linear.plan import U
from sparse_sgld.selection.reports.selection import Selection
from sparse_sgld.selection.selector import Selector, Training, tails
from sparse_sgld.selection.tables.factors import Encoding
from sparse_sgld.selection.tables.standardising import as_matrix
from sparse_sgld.selection.tables.switches import switch_labels

from . import averaging, storage
from .chains import BATCH, PER_CYCLE, THINNING, Run, columns_read, opened, run_chains

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_VALUES = 500_000_000  # in a table, which is 2 GB for each process
# A chain decides on an input just once in a cycle, so chains always differ somewhat.
LARGEST_ERROR = 0.2  # of a probability, above which there is a warning
LEAST_STEPS, EPOCHS = 600, 10  # of a cycle: by default, the more of these


@dataclass(kw_only=True, eq=False, repr=False)
class SparseNet(Selector):
    """The arguments, which `SparseNetRegressor` describes. Subclasses prepare y, and predict."""

    hidden_layer_sizes: Any = (32, 32)
    u: float | None = None
    force_in: Any = None
    groups: Any = None
    n_cycles: int = 6
    cycle_steps: int | None = None
    n_chains: int = 4
    n_jobs: int | None = -1
    device: Any = "cpu"
    random_state: Any = None
    progress: bool | None = None

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior. X is an array, a pandas or polars frame, a tensor or sparse.

        Args:
            X: [n, p]. Text becomes a factor, and missing values are filled and marked.
            y: [n].

        Returns:
            This estimator.
        """
        return self._fit(X, y, None)

    def _hidden(self) -> list[int]:
        sizes = self.hidden_layer_sizes
        sizes = list(sizes) if np.iterable(sizes) else [sizes]
        if not sizes:
            raise ValueError("hidden_layer_sizes is empty: use the SpikeSlab estimators instead")
        return [check_integer("each of hidden_layer_sizes", size, 1) for size in sizes]

    def _check_arguments(self) -> dict[str, bool]:
        self._hidden()
        if self.u is not None:
            check_number("u", self.u, "[0, inf)")
        if self.progress is not None:
            check_flag("progress", self.progress)
        for name in ("n_cycles", "n_chains"):
            check_integer(name, getattr(self, name), 1)
        if self.cycle_steps is not None:
            check_integer("cycle_steps", self.cycle_steps, THINNING)
        try:
            torch.zeros(1, device=self.device).item()
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(
                f'device {self.device!r} does not work ({cause}): try "cpu"'
            ) from error
        return {"standardize": True, "centre": True, "ones": False}

    def _run(self, data: Training, y: ndarray, outputs: int) -> list[Warning]:
        table, X = data.table, data.table.design
        if X.n * X.width > MOST_VALUES:
            raise ValueError(
                f"a network takes a table of up to {MOST_VALUES:,} values, zeros included, and "
                f"this has {X.n:,} × {X.width:,}: pass fewer rows or columns"
            )
        x = as_matrix(X).astype(np.float32, order="C") if X.is_dense else _dense(as_matrix(X), "f4")
        x -= X.shift.astype(np.float32)
        x[:, table.constant] = 0
        self._centre, self._scale = table.centre, np.where(table.constant, np.inf, table.scale)
        self._widths, cycles = [max(X.width, 2), *self._hidden(), outputs], int(self.n_cycles)
        steps = int(self.cycle_steps or max(LEAST_STEPS, EPOCHS * X.n // BATCH))
        forced, device = np.flatnonzero(data.labels == FORCED), torch.device(self.device)
        x, groups = self._padded(x), self._padded(data.labels)
        u = U if self.u is None else self.u
        run = Run(x, y, groups, forced, self._widths, u, cycles, steps, device)
        seeds = check_random_state(self.random_state).randint(2**31, size=int(self.n_chains))
        self._posterior, densities = run_chains(run, seeds, self.n_jobs, self.progress)
        self.linear_share_ = 0.0
        if run.is_averaged:
            shared = {"n_chains": len(seeds), "n_jobs": self.n_jobs, "progress": self.progress}
            linear = averaging.linear_model(run, self.u, random_state=int(seeds[0]), **shared)
            self.linear_share_ = averaging.average(self._posterior, densities, linear, run)
        self.n_iter_ = cycles * steps

        switch_of = numbered(data.labels, table.constant).clip(min=-1)
        switches, leaders = np.unique(switch_of, return_index=True)
        on = columns_read(self._posterior, self._widths)[:, leaders[switches >= 0]]
        batches = on.reshape(len(seeds), cycles - run.discarded, PER_CYCLE, on.shape[1]).mean(2)
        self._select(table, switch_of, forced[~table.constant[forced]], on, batches)
        if not (self._selection.error > LARGEST_ERROR).any():
            return []
        return self._disagreement(
            "Several sets of inputs may serve alike: to average over more of them, fit with "
            f"n_chains={max(2 * len(seeds), 8)}."
        )

    def _padded(self, values: ndarray) -> ndarray:
        """`Units` gives no switch to a lone input, so that gets a constant one for company."""
        if values.shape[-1] > 1:
            return values
        return np.concatenate([values, np.zeros_like(values)], -1)

    def _standardised(self, X: Any) -> torch.Tensor:
        return torch.from_numpy(self._padded((_dense(X, "f8") - self._centre) / self._scale))

    def _over_rows(self, X: Any, compute: Any) -> ndarray:
        numbers, X = self._read_new(X)
        if not scipy.sparse.issparse(numbers):
            has_new_gaps = np.isnan(numbers).any(0) & self.support_
            has_new_gaps[self._encoding.marked] = False
            if names := [self._encoding.names[j] for j in np.flatnonzero(has_new_gaps)]:
                warnings.warn(
                    f"{', '.join(map(repr, names))} had no missing value at fit. Its gaps are read "
                    "as its mean, so those rows' predictions are too sure: impute them, or fit on "
                    "rows that have gaps too.",
                    stacklevel=3,
                )
        return self._over_encoded(X, compute)

    def _over_encoded(self, X: Any, compute: Any) -> ndarray:
        """Join what `compute` makes of standardised rows, a thousand at a time."""
        X = X.tocsr() if scipy.sparse.issparse(X) else X
        parts = (X[first : first + 1024] for first in range(0, X.shape[0], 1024))
        return np.concatenate([compute(self._standardised(part)) for part in parts])

    @abstractmethod
    def _draws(self, x: torch.Tensor) -> ndarray:
        """Return each sample's prediction in the user's units, [samples, rows, outputs]."""

    @abstractmethod
    def _captions(self) -> tuple[list[str], str]:
        """Return the names of those outputs, and of what they measure."""

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a table of all inputs, likeliest first, with the credible sets at `level`.

        Args:
            level: The probability that a set has an active column.

        Returns:
            A DataFrame, indexed by the columns' names.
        """
        check_is_fitted(self)
        inputs = pd.DataFrame(index=self._encoding.names)
        return self._summary(level, inputs, np.arange(len(inputs)))

    def plot_effects(self, X: Any, level: float = 0.95, top: int = 12) -> "Figure":
        """Plot the prediction along each selected input, averaged over up to 100 rows of X.

        Args:
            X: A table with the columns that were fitted.
            level: The probability inside the bands.
            top: The most inputs to show.

        Returns:
            A matplotlib `Figure`.
        """
        from sparse_sgld.selection.reports import effects

        X, ends, top = _dense(self._read(X), "f8"), tails(level), check_integer("top", top, 1)
        order = np.argsort(-self.inclusion_probability_, kind="stable")
        found = [
            effects.effect_of(j, X, self._encoding, lambda X: self._draws(self._standardised(X)))
            for j in order[self.support_[order]][:top]
        ]
        return effects.plot(found, *self._captions(), ends)

    @abstractmethod
    def _response(self) -> dict[str, Any]:
        """Return what was learned of y before sampling, for a file."""

    @abstractmethod
    def _set_response(self, saved: dict[str, Any]) -> None:
        """Take that back."""

    def save(self, path: PathLike) -> None:
        """Write the fitted estimator to one safetensors file, atomically. It holds no row.

        Args:
            path: Where to write it.
        """
        check_is_fitted(self)
        encoding, selection = self._encoding, self._selection
        named = hasattr(self, "feature_names_in_")
        labels = switch_labels(self.groups, self.force_in, encoding, named=named)
        arguments = self.get_params() | {
            "hidden_layer_sizes": self._hidden(),
            "force_in": None if self.force_in is None else np.flatnonzero(labels == FORCED),
            "groups": None if self.groups is None else labels,
            "device": str(self.device),
            "random_state": self.random_state if np.isscalar(self.random_state) else None,
        }
        header = {
            "kind": self.__sklearn_tags__().estimator_type,
            "arguments": arguments,
            "names": encoding.names,
            "named": named,
            "levels": [[j, storage.levels_as_json(some)] for j, some in encoding.levels.items()],
            "found": list(encoding.found),
            "missing": list((encoding.missing or {}).items()),
            "widths": self._widths,
            "steps": self.n_iter_,
            "linear_share": getattr(self, "linear_share_", 0.0),
            "response": self._response(),
        }
        arrays = {"centre": self._centre, "scale": self._scale, "correlation": self._correlation}
        arrays |= {name: getattr(selection, name) for name in ("switch_of", "forced", "batches")}
        arrays |= {} if encoding.means is None else {"means": encoding.means}
        arrays["draws"] = selection.draws.toarray()
        storage.write(path, storage.Contents(header, arrays, self._posterior.state_dict()))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote. Nothing is unpickled.

        Args:
            path: The file.

        Returns:
            A fitted estimator.
        """
        try:
            return cls._from_contents(*storage.read(path))
        except (KeyError, TypeError, IndexError, json.JSONDecodeError) as error:
            raise ValueError(f"cannot load {path}: {damaged(storage.KIND, repr(error))}") from error
        except ValueError as error:
            raise ValueError(f"cannot load {path}: {error}") from error

    @classmethod
    def _from_contents(
        cls, header: dict[str, Any], arrays: dict[str, ndarray], posterior: dict[str, Any]
    ) -> Self:
        self = cls(**header["arguments"])
        if header["kind"] != self.__sklearn_tags__().estimator_type:
            raise ValueError(f"it holds a {header['kind']}: use SparseNet{header['kind'].title()}")
        self.hidden_layer_sizes = tuple(self.hidden_layer_sizes)
        levels = {j: storage.levels_from_json(some) for j, some in header["levels"]}
        gaps = dict(header.get("missing", ())), arrays.get("means")
        self._encoding = Encoding(header["names"], levels, header.get("found", ()), *gaps)
        self._widths = header["widths"]
        self.n_features_in_, self.n_iter_ = len(header["names"]), header["steps"]
        self.linear_share_ = header.get("linear_share", 0.0)
        if header["named"]:
            self.feature_names_in_ = np.array(header["names"], dtype=object)
        self._centre, self._scale = arrays["centre"], arrays["scale"]
        self._posterior = opened(self._widths, posterior)
        self._set_response(header["response"])
        parts = (arrays[name] for name in ("switch_of", "forced", "draws", "batches"))
        self._set_selection(Selection(*parts), arrays["correlation"])
        return self


def _dense(X: Any, dtype: str) -> ndarray:
    return X.astype(dtype).toarray(order="C") if scipy.sparse.issparse(X) else np.asarray(X, dtype)
