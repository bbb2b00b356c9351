"""The CPU's back end, in numba. A sparse step costs O(active + screened)."""
