"""spark-submit [SPARK OPTIONS] jobs/optimise.py, with the arguments of `nf-spark optimise`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["optimise", *sys.argv[1:]])
