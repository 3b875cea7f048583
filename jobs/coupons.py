"""spark-submit [SPARK OPTIONS] jobs/coupons.py, with the arguments of `nf-spark coupons`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["coupons", *sys.argv[1:]])
