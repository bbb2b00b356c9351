"""The network inside the nonlinear estimators: its chains, and its file."""
