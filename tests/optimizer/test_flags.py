import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sparse_sgld._engine.flags import Flags


@given(st.lists(st.sets(st.integers(0, 300))))
def test_flags_follow_a_set(flips):
    flags, expected = Flags(301), set()
    for positions in flips:
        flags.flip(np.array(sorted(positions), np.int64))
        expected ^= positions
    assert set(flags.at(np.arange(301)).nonzero()[0]) == expected
