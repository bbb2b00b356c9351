"""`SparseSGLD` and its schedules. `optimizer` is the interface, and `chain` the order of a step."""
