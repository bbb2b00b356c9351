"""`nn.Linear` layers that compute on their nonzero weights only, in training and for inference."""
