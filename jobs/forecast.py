"""spark-submit [SPARK OPTIONS] jobs/forecast.py, with the arguments of `nf-spark forecast`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["forecast", *sys.argv[1:]])
