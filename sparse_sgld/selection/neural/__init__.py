"""Which inputs a network needs: switches that follow the exact change in the loss.

The weights are sampled at temperature 1, with a learned prior. All inputs start off, and each cycle
has three parts.

1. Candidates are added: 16, or as many as are on already. Score tests on the residuals rank the
   inputs by a main effect, a square, a product with what the network reads, and a product with any
   of the 1,000 most suspect columns. Their weights start too small to undo the fit, and learn
   freely for 30% of the cycle.
2. Every 40th of a cycle, each input is taken out in turn, and the log-likelihood of all rows is
   computed exactly. A row's loss beyond 2 nats counts only by its logarithm, or any input could
   stay by fitting a few far rows. What the other columns predict of the input passes to those, so a
   mere stand-in costs little to remove. It stays with the odds exp(loss − penalty). The penalty is
   u·log p and an Occam factor, and is whole from 60% of the cycle on. The weakest few are also
   tested together, since a network that has memorised its rows loses much from any removal. Last,
   an input is offered the place of one that correlates with it by over 0.7, so that copies share
   their probability.
3. Samples are kept, as the step size falls to 0.

Where several sets of inputs serve alike, a chain tends to keep the first that it found. With few
rows and little noise a false input sometimes survives a cycle, because other weights rely on it.
"""

from .schedule import InputSchedule

__all__ = ["InputSchedule"]
