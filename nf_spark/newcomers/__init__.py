"""Adding households and items to a fitted model."""
