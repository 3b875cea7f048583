"""Data to try the model on."""
