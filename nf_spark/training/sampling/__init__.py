"""Batches and sampled choice sets, for both engines."""
