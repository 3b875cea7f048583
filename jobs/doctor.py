"""spark-submit [SPARK OPTIONS] jobs/doctor.py, with the arguments of `nf-spark doctor`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["doctor", *sys.argv[1:]])
