"""One HTML page about a run. It reads tables, and does no modelling."""
