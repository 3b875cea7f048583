"""Spark's Python daemon with the libraries loaded, so that the workers forked from it need not each load them."""

import gc
import importlib

from pyspark import daemon

if __name__ == "__main__":
    gc.set_threshold(20_000)
    for name in ("pandas", "pyarrow.parquet", "torch", "numba", "nf_spark.fitting", "pyspark.worker"):
        importlib.import_module(name)
    # A worker collects its garbage after every task.
    gc.freeze()
    daemon.manager()
