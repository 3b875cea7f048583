"""Fitting the model: blocks of households, the optimiser and stopping."""
