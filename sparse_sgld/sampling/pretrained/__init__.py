"""Making a trained network sparse without losing what it knows."""
