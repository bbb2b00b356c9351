"""The exact samplers. `_kernels.jit` compiles the loops, which all start from `exact.advance`."""
