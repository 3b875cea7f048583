"""spark-submit [SPARK OPTIONS] jobs/target.py, with the arguments of `nf-spark target`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["target", *sys.argv[1:]])
