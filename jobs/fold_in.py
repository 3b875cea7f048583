"""spark-submit [SPARK OPTIONS] jobs/fold_in.py, with the arguments of `nf-spark fold-in`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["fold-in", *sys.argv[1:]])
