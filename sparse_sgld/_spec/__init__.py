"""What a sampler is told, and what it reads from the model: options, tensors and defaults."""
