"""What `SparseSGLD` is made of: the order of a step, its state and checkpoints. All is private."""
