"""Which items to take out of the range."""
