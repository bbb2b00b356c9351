"""What each step of a run does: its cycles, its budget, its step sizes and its samples."""
