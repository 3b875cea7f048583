"""spark-submit [SPARK OPTIONS] jobs/delist.py, with the arguments of `nf-spark delist`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["delist", *sys.argv[1:]])
