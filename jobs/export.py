"""spark-submit [SPARK OPTIONS] jobs/export.py, with the arguments of `nf-spark export`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["export", *sys.argv[1:]])
