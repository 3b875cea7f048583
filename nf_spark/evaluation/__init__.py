"""Predictions and scores for any estimator, shard by shard."""
