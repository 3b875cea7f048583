"""Fitting the quantity stage: three quasi-Poisson regressions, by Fisher scoring on sums over all workers."""
