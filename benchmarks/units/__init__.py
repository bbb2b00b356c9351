"""Whole units against structured pruning."""
