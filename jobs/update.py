"""spark-submit [SPARK OPTIONS] jobs/update.py, with the arguments of `nf-spark update`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["update", *sys.argv[1:]])
