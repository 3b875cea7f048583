"""spark-submit [SPARK OPTIONS] jobs/evaluate.py, with the arguments of `nf-spark evaluate`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
