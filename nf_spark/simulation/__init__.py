"""Simulated shops, whose true demand is known."""
