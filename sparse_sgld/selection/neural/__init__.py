"""Which inputs a network needs: switches that follow the exact change in the loss."""

from .schedule import InputSchedule

__all__ = ["InputSchedule"]
