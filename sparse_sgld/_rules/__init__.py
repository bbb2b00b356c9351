"""The mathematics of a step, as pure functions. Nothing in here is public.

The functions that work on weights use only operators and `primitives`, with no branch. So one text
serves every back end: torch runs it on tensors, and numba and Triton compile it.
"""
