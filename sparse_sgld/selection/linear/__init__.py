"""Spike-and-slab linear and logistic regression.

Besides flipping one switch, the default samplers swap two, and flip one together with one or two of
its four closest, among those that correlate with it by over 0.5. That is how columns enter whose
effects cancel. Uncertain switches get extra visits; from a quarter of the burn-in on, if none is
uncertain, an iteration screens down to 25. For up to 200 rows and over 30 columns there is also
parallel tempering. A switch of 50 columns or more is flipped less often, and the linear sampler
then keeps σ² and the slab, and so its Cholesky factor, for up to 32 iterations. Chains start from
0, 10, 3 and 30 random columns, so that a missed mode can show.

No iteration touches all p columns. The paper's algorithms cost O(n·(active + J)), plus O(active³)
for an exact Gaussian refit. The defaults keep inner products with active columns, after which a
linear flip costs O(active²) whatever n is. The logistic likelihood is concave, so one inner product
refuses most columns exactly.

With more than two classes the likelihood is a softmax. A column's coefficients sum to 0 over the
classes, and the difference between any two has the slab as its prior. Forced columns stay in the
slab if that is fixed and `standardize=False`, or if they outnumber half of the rows.
"""
