"""spark-submit [SPARK OPTIONS] jobs/promotions.py, with the arguments of `nf-spark promotions`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["promotions", *sys.argv[1:]])
