"""A fitted model as an MLflow pyfunc."""
