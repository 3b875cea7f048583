"""spark-submit [SPARK OPTIONS] jobs/placebo.py, with the arguments of `nf-spark placebo`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["placebo", *sys.argv[1:]])
