"""From typed tables to a panel, in Spark."""
