"""Baseline models, with the same estimator interface and folder format as Nested Factorization."""
