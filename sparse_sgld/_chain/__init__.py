"""The Markov chain: its state, one step of it, and the ways of switching weights on and off."""
