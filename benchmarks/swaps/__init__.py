"""Ordinary training scripts, each with a flag that swaps its optimizer for `SparseSGLD`."""
