"""The experiments on variable selection."""
