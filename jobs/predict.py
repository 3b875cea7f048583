"""spark-submit [SPARK OPTIONS] jobs/predict.py, with the arguments of `nf-spark predict`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["predict", *sys.argv[1:]])
