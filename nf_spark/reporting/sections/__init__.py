"""The sections of the page. Each yields blocks from the parts that the run has."""
