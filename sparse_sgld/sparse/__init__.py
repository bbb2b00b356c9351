"""Linear layers and convolutions that compute on their nonzero weights only."""
