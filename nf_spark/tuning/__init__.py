"""Grid search over the settings of the two stages."""
