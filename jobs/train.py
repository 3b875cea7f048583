"""spark-submit [SPARK OPTIONS] jobs/train.py, with the arguments of `nf-spark train`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
