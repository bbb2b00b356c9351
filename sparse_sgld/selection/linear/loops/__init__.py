"""The samplers' loops, in numba. They start from `exact.advance` and `paper.advance`."""
