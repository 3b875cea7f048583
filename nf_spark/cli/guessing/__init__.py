"""How `init` guesses what a log's columns mean, from their names and a sample of their values. It needs no JVM."""
