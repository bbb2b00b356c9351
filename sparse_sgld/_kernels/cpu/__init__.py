"""Fused kernels for the CPU, compiled on first use. A sparse step costs O(active + screened)."""
