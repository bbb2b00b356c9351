"""Running compiled loops on torch's own threads.

After each of its operators, torch's OpenMP threads spin for milliseconds. Threads of our own would
compete with them for the cores, so the work goes to those threads where that is possible.
docs/performance.md has what this gains.
"""

import ctypes
import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@functools.cache
def parallel_region() -> Any:
    """Return the entry point of the OpenMP runtime that torch is linked to, if there is one."""
    try:
        region = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    region.argtypes, region.restype = [_Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return region


def run_jobs(work: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], threads: int) -> list[Any]:
    """Return `work(thread, *job)` for each job, in any order. `work` should release the GIL.

    `thread` is a number below `threads`, and no two calls that overlap have the same one.
    """
    threads = min(threads, len(jobs))
    if threads <= 1:
        return [work(0, *job) for job in jobs]
    waiting, numbers, results, errors = iter(jobs), itertools.count(), [], list[BaseException]()

    def body(_: object) -> None:
        try:
            thread = next(numbers)
            for job in waiting if thread < threads else ():
                results.append(work(thread, *job))
        except BaseException as error:  # ctypes would print it and go on
            errors.append(error)

    if (region := parallel_region()) is not None:
        # The whole team: a smaller one would make the runtime end the other threads.
        region(_Body(body), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(body, range(threads)))
    if errors:
        raise errors[0]
    return results
