"""Where the programs find what they are told, in two blocks of device memory.

`integers` holds the counters, then the round, then a row for each tensor: its row of the table, and
the addresses of its `Operands`. One launch serves all tensors, which takes their addresses.
`floats` holds each tensor's `Options`. `AT_X` is the place of the column x in its row.
"""

from sparse_sgld._kernels.table import COLUMNS, COUNTERS, Options

MODE, KEY, TWEAK, BUDGETED, ALLOWED, FINAL, SHARE, HEADER = range(COUNTERS, COUNTERS + 8)
ADDRESSES = ("weights", "gradient", "screen_gradient")  # 0 stands for zeros
ROW_SIZE, OPTIONS_SIZE = len(COLUMNS) + len(ADDRESSES), len(Options._fields)

(
    AT_NUMBER, AT_OFFSET, AT_LENGTH, AT_SPARSE, AT_FORMAT, AT_FIRST_TILE, AT_MOVING,
    AT_SCREENED, AT_SCREENED_WIDTH, AT_PROBES, AT_PROBES_WIDTH, AT_FIRST_KEY, AT_KEYS_PER_TILE,
    AT_MIDDLE, AT_INNER, AT_OUTER_STRIDE, AT_MIDDLE_STRIDE, AT_INNER_STRIDE,
    AT_WEIGHTS, AT_GRADIENT, AT_SCREEN_GRADIENT,
) = range(ROW_SIZE)  # fmt: skip
(
    AT_LR, AT_MOMENTUM, AT_NOISE_VARIANCE, AT_SHRINKAGE, AT_PRECONDITIONED, AT_USES_RELEVANCE,
    AT_SPIKE_DEVIATION, AT_CURVATURE, AT_NUM_DATA, AT_BOOST, AT_PENALTY, AT_GRADIENT_LIMIT,
) = range(OPTIONS_SIZE)  # fmt: skip
