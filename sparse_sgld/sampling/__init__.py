"""`sample`: a posterior in one call, for a script that has no loop to swap."""

from .function import sample

__all__ = ["sample"]
