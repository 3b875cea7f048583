"""spark-submit [SPARK OPTIONS] jobs/prepare.py, with the arguments of `nf-spark prepare`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["prepare", *sys.argv[1:]])
