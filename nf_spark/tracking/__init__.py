"""MLflow runs. Only this package and `serving` import MLflow."""
