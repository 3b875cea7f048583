"""spark-submit [SPARK OPTIONS] jobs/search.py, with the arguments of `nf-spark search`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["search", *sys.argv[1:]])
