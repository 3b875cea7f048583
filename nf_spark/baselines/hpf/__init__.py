"""Hierarchical Poisson factorization, with trips as exposure."""
