"""From users' files to typed Spark tables."""
