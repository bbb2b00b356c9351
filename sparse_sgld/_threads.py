"""Running compiled loops on torch's own threads, which never enter Python.

After each of its operators, torch's OpenMP threads spin for milliseconds. Threads of our own would
compete with them for the cores, so the work goes to those threads where that is possible.
"""

import ctypes
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ._numba import compiled

_NEXT_THREAD, _NEXT_JOB, _FAILED = range(3)  # the counters that the threads share
_BYTES, _INT, _LONG = ir.IntType(8).as_pointer(), ir.IntType(32), ir.IntType(64)
_BODY = ir.FunctionType(ir.VoidType(), [_BYTES])
_REGION = ir.FunctionType(ir.VoidType(), [_BODY.as_pointer(), _BYTES, _INT, _INT])


@functools.cache
def parallel_region() -> int:
    """Return the address of the entry to the OpenMP runtime that torch is linked to, or 0."""
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, ctypes.c_void_p).value or 0
    except (OSError, AttributeError):
        return 0


def in_parallel(work: Callable[..., None]) -> Callable[..., None]:
    """Compile `work(thread, job, arguments)`, and return `run(jobs, threads, *arguments)`.

    That calls it for each job below `jobs`. `thread` is a number below `threads`, and no two calls
    that overlap have the same one.
    """
    each = compiled(work, is_inner=True)

    def launch(region: int, team: int, given: Any) -> None:
        _on_team(region, team, each, given)

    launch.__name__ = launch.__qualname__ = f"{work.__name__}_on_team"  # for a symbol of its own
    start = compiled(launch)

    def run(jobs: int, threads: int, *arguments: Any) -> None:
        given = np.zeros(3, np.int64), jobs, threads, arguments
        if threads == 1 or jobs <= 1:
            start(0, 0, given)
        elif region := parallel_region():
            # The whole team: a smaller one would make the runtime end the other threads.
            start(region, torch.get_num_threads(), given)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(lambda _: start(0, 0, given), range(threads)))
        if given[0][_FAILED]:
            raise RuntimeError(f"the loop {work.__name__} has failed")

    return run


@intrinsic
def _on_team(_: Any, region: Any, team: Any, work: Any, given: Any) -> Any:
    """Have each thread of a team take jobs until none is left. With no region, the caller does."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        stored = cgutils.alloca_once_value(builder, args[3])
        body = _taking_jobs(context, builder.module, work.dispatcher, given, stored.type)
        shared, size = builder.bitcast(stored, _BYTES), builder.trunc(args[1], _INT)
        with builder.if_else(cgutils.is_null(builder, args[0])) as (alone, together):
            with alone:
                builder.call(body, [shared])
            with together:
                entry = builder.inttoptr(args[0], _REGION.as_pointer())
                builder.call(entry, [body, shared, size, _INT(0)])

    return types.void(types.int64, types.int64, work, given), generate


def _taking_jobs(context: Any, module: Any, work: Any, given: Any, pointer: Any) -> Any:
    """Build the C function that one thread runs. It gets a pointer to what `run` has given."""
    callee = work.get_compile_result(types.void(types.int64, types.int64, given[3]))
    context.add_linking_libs([callee.library])
    body = ir.Function(module, _BODY, module.get_unique_name("take_jobs"))
    body.linkage, builder = "internal", ir.IRBuilder(body.append_basic_block())
    values = builder.load(builder.bitcast(body.args[0], pointer))
    counters, jobs, threads, arguments = cgutils.unpack_tuple(builder, values)
    first = context.make_array(given[0])(context, builder, counters).data

    def take(counter: int) -> Any:
        return builder.atomic_rmw("add", builder.gep(first, [_INT(counter)]), _LONG(1), "monotonic")

    thread, again, run, end = take(_NEXT_THREAD), *(body.append_basic_block() for _ in range(3))
    builder.cbranch(builder.icmp_signed("<", thread, threads), again, end)
    with builder.goto_block(again):
        job = take(_NEXT_JOB)
        builder.cbranch(builder.icmp_signed("<", job, jobs), run, end)
    with builder.goto_block(run):
        call = callee.fndesc, callee.signature, [thread, job, arguments]
        with builder.if_then(context.call_internal_no_propagate(builder, *call)[0].is_error):
            take(_FAILED)
        builder.branch(again)
    with builder.goto_block(end):
        builder.ret_void()
    return body
