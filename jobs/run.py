"""spark-submit [SPARK OPTIONS] jobs/run.py, with the arguments of `nf-spark run`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["run", *sys.argv[1:]])
