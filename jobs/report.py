"""spark-submit [SPARK OPTIONS] jobs/report.py, with the arguments of `nf-spark report`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["report", *sys.argv[1:]])
