"""The panel format and its reader, on Arrow. No Spark is needed."""
