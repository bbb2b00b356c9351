"""Running kernels on torch's own threads.

After each of its operators, torch's OpenMP threads spin for milliseconds. Threads of our own
would compete with them for the cores, so the work goes to those threads where that is possible.
"""

import ctypes
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@functools.cache
def _parallel_region() -> Any:
    """Return the entry point of the OpenMP runtime that torch is linked to, if there is one."""
    try:
        region = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    region.argtypes, region.restype = [_Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return region


def share(work: Callable[[int], object], parts: int) -> None:
    """Call `work` with each number below `parts`, in parallel. It should release the GIL."""
    if parts == 1:
        work(0)
        return
    threads = min(parts, torch.get_num_threads())
    if threads > 1 and _parallel_region() is None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, range(parts)))
        return
    waiting, errors = iter(range(parts)), list[BaseException]()

    def body(_: object) -> None:
        try:
            for part in waiting:
                work(part)
        except BaseException as error:  # ctypes would print it and go on
            errors.append(error)

    if threads > 1:
        # The whole team: a smaller one would make the runtime end the other threads.
        _parallel_region()(_Body(body), None, torch.get_num_threads(), 0)
    body(None)
    if errors:
        raise errors[0]
