"""The products of sparse training, on raw memory. `_kernels.jit` compiles this file.

Activations are [features, batch], and a weight costs one operation on a vector of the batch. The
inputs are taken a *band* at a time, packed so that they stay in the cache while all rows use them.
"""

from typing import Any

import numpy as np

from sparse_sgld._kernels.jit.library import (
    REAL,
    VECTOR_BYTES,
    count_below,
    ints,
    load_vector,
    reals,
    records,
    store_vector,
    sum_of,
)

FORWARD, BACKWARD = range(2)  # the tasks

# A layer and a batch. All from `weight` on are addresses, and 0 where there is no such thing.
JOB = np.dtype(
    [
        (name, "i8")
        for name in (
            *("outputs", "inputs", "batch", "band", "bands", "active_count", "screened_count"),
            *("weight", "bias", "active", "screened", "values", "x", "y", "dx", "gradients"),
            "starts",  # where each row's weights of each band start: the active, then the screened
        )
    ],
    align=True,
)


def _load(address: int, width: int) -> Any:
    return load_vector(address) if REAL * width == VECTOR_BYTES else load_vector(address, width)


def _store(address: int, value: Any, width: int) -> None:
    if REAL * width == VECTOR_BYTES:
        store_vector(address, value)
    else:
        store_vector(address, value, width)


def _index(job: Any, positions: Any, count: int, starts: Any, top: int, bottom: int) -> None:
    """Fill in `starts` for some rows. Each has one for every band, and one for its end."""
    i, bands, per_band = count_below(positions, count, top * job.inputs), job.bands, 1 / job.band
    for row in range(top, bottom):
        own, first = row * (bands + 1), row * job.inputs
        for band in range(bands + 1):
            starts[own + band] = i
        while i < count and positions[i] < first + job.inputs:
            starts[own + 1 + int((positions[i] - first + 0.5) * per_band)] = i + 1
            i += 1
        for band in range(bands):
            starts[own + band + 1] = max(starts[own + band + 1], starts[own + band])


def _pack(job: Any, band: int, shift: int, width: int, work: int) -> int:
    """Copy a band of the inputs to `work`, and return how many it has."""
    first = band * job.band
    count = min(job.band, job.inputs - first)
    for k in range(count):
        store_vector(
            work + VECTOR_BYTES * k, _load(job.x + REAL * (first + k) * job.batch + shift, width)
        )
    return count


def _forward(job: Any, band: int, top: int, bottom: int, shift: int, width: int, work: int) -> None:
    active, values, starts = ints(job.active), reals(job.values), ints(job.starts)
    _pack(job, band, shift, width, work)
    for row in range(top, bottom):
        y, own = job.y + REAL * row * job.batch + shift, row * (job.bands + 1) + band
        x = work - VECTOR_BYTES * (row * job.inputs + band * job.band)
        bias = reals(job.bias)[row] if job.bias else 0.0
        result = _load(y, width) if band else load_vector(work, 0) + bias
        for i in range(starts[own], starts[own + 1]):
            result += values[i] * load_vector(x + VECTOR_BYTES * active[i])
        _store(y, result, width)


def _backward(job: Any, band: int, shift: int, width: int, work: int) -> None:
    """Add to the gradients: of the active weights, then of the screened, then of the bias."""
    active, screened, values = ints(job.active), ints(job.screened), reals(job.values)
    gradients, starts, rows = reals(job.gradients), ints(job.starts), job.outputs * (job.bands + 1)
    count, others, to_dx = job.active_count, job.screened_count, VECTOR_BYTES * job.band
    inputs, wants_dx = _pack(job, band, shift, width, work), job.dx != 0
    for k in range(inputs if wants_dx else 0):
        store_vector(work + to_dx + VECTOR_BYTES * k, 0.0)
    for row in range(job.outputs):
        dy, own = _load(job.y + REAL * row * job.batch + shift, width), row * (job.bands + 1) + band
        x = work - VECTOR_BYTES * (row * job.inputs + band * job.band)
        for i in range(starts[own], starts[own + 1]):
            at = x + VECTOR_BYTES * active[i]
            gradients[i] = sum_of(dy * load_vector(at)) + (gradients[i] if shift else 0.0)
            if wants_dx:
                store_vector(at + to_dx, values[i] * dy + load_vector(at + to_dx))
        for i in range(starts[rows + own], starts[rows + own + 1]):
            product = sum_of(dy * load_vector(x + VECTOR_BYTES * screened[i]))
            gradients[count + i] = product + (gradients[count + i] if shift else 0.0)
        if band == 0:
            of_bias = count + others + row
            gradients[of_bias] = sum_of(dy) + (gradients[of_bias] if shift else 0.0)
    for k in range(inputs if wants_dx else 0):
        dx = job.dx + REAL * (band * job.band + k) * job.batch + shift
        _store(dx, load_vector(work + to_dx + VECTOR_BYTES * k), width)


def run(task: int, part: int, parts: int, jobs: int, work: int) -> None:
    """Do a thread's share: of the rows going forward, and of the bands going back."""
    job, lanes = records(jobs, JOB)[0], VECTOR_BYTES // REAL
    top, bottom = job.outputs * part // parts, job.outputs * (part + 1) // parts
    if task == FORWARD and top < bottom:
        active, starts, each = ints(job.active), ints(job.starts), job.bands + 1
        of_screened = ints(job.starts + 4 * job.outputs * each)
        _index(job, active, job.active_count, starts, top, bottom)
        _index(job, ints(job.screened), job.screened_count, of_screened, top, bottom)
        values, weight = reals(job.values), reals(job.weight)
        for i in range(starts[top * each], starts[bottom * each - 1]):
            values[i] = weight[active[i]]
    for first in range(0, job.batch, lanes):
        width = min(lanes, job.batch - first)
        for band in range(job.bands):
            if task == FORWARD:
                _forward(job, band, top, bottom, REAL * first, width, work)
            elif band % parts == part:
                _backward(job, band, REAL * first, width, work)
