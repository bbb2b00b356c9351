"""Calling a user's model: reading batches as its arguments, and running it with other tensors."""
