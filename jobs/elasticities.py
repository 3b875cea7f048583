"""spark-submit [SPARK OPTIONS] jobs/elasticities.py, with the arguments of `nf-spark elasticities`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["elasticities", *sys.argv[1:]])
