"""Whether this process runs under spark-submit. Asking does not import Spark."""

import os


def submitted() -> bool:
    """If so, spark-submit has chosen the master, and its JVM is this process's parent."""
    return "PYSPARK_GATEWAY_PORT" in os.environ
