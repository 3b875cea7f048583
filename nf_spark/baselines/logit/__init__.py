"""Multinomial, nested and mixed logits, one category at a time."""
