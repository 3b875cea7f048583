"""The steps that tie the other packages together."""
