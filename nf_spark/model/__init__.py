"""The Nested Factorization model. It knows nothing of Spark or of other workers."""
