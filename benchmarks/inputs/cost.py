"""What a default fit costs. It reads /proc, so it needs Linux."""

import argparse
import multiprocessing
import warnings
from functools import partial

from sparse_sgld.regression import SparseNetRegressor

from ..results import print_table, spread
from ..timing import seconds, status_megabytes
from .problems import friedman, liang


def beside_lassonet() -> None:
    """Our first fit also starts the processes, which compile the step."""
    from .methods import lassonet_cv, network  # the rivals would add to a process's memory

    first, *later = (seconds(partial(network, friedman(seed))) for seed in range(4))
    peer = seconds(partial(lassonet_cv, friedman(0)))
    row = f"{first:.0f}", spread(later, 1), f"{peer:.0f}", f"{first / peer:.2f}"
    print_table(["first fit (s)", "later fits", "LassoNetRegressorCV", "first ÷ that"], [row])


def at_size(n: int, p: int) -> None:
    """A process's peak never falls, so each size needs a run of its own."""
    X, y, X_test, y_test, true = liang(0, n, p)
    fit = SparseNetRegressor(random_state=0)
    spent = seconds(lambda: fit.fit(X, y))
    workers = [status_megabytes("VmHWM", child.pid) for child in multiprocessing.active_children()]
    row = {
        "seconds": round(spent),
        "peak MB": round(status_megabytes("VmHWM")),
        "of a worker": round(max(workers, default=0)),
        "true": fit.support_[:true].sum(),
        "false": fit.support_[true:].sum(),
        "RMSE": f"{((fit.predict(X_test) - y_test) ** 2).mean() ** 0.5:.2f}",
    }
    print_table(["", *row], [[f"{n:,} × {p:,}", *row.values()]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, nargs=2, metavar=("N", "P"), help="of Liang's problem")
    size = parser.parse_args().size
    warnings.simplefilter("ignore")
    if size:
        at_size(*size)
    else:
        beside_lassonet()


if __name__ == "__main__":
    main()
