"""Our Python daemon with the libraries loaded, so that the workers forked from it need not each load them."""

import gc
import importlib

from nf_spark.distributed.daemon import prefer_installed_spark

LIBRARIES = ["pandas", "pyarrow.parquet", "scipy.stats", "torch", "numba", "nf_spark.steps.train", "horovod.spark"]

if __name__ == "__main__":
    prefer_installed_spark()
    from pyspark import daemon

    gc.set_threshold(20_000)
    for name in (*LIBRARIES, "pyspark.worker"):
        importlib.import_module(name)
    # A worker collects its garbage after every task.
    gc.freeze()
    daemon.manager()
