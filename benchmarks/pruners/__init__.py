"""Other ways to make a trained network sparse."""
