"""spark-submit [SPARK OPTIONS] jobs/whatif.py, with the arguments of `nf-spark whatif`."""

import sys

from nf_spark.cli import main

if __name__ == "__main__":
    main(["whatif", *sys.argv[1:]])
