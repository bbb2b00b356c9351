"""What `SparseSGLD` is made of. Nothing in here is public.

`langevin`, `screening` and `budget` are the rules, as pure functions. `packs` holds the state
that they work on, and `move` and `chain` put one step together.
"""
