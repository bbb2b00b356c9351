"""Linear and logistic regression: the exact samplers, and the paper's algorithms."""
