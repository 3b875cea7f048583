"""Seconds for a what-if on one category, with its intervals, once the model and the panel have been opened."""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import nf_spark as nf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--run", type=Path, required=True, help="a folder written by nf-spark run, as for conf/study.yaml"
    )
    run = parser.parse_args().run
    model, panel = nf.load_model(run / "model"), nf.Panel(run / "panel")
    items, whatif = model.items.groupby("category").item_id.first(), nf.whatif
    for name, column, value in (("20% off", "price_factor", 0.8), ("removal", "available", False)):
        seconds = []
        for item in items:
            start = time.perf_counter()
            whatif(model, panel, pd.DataFrame([{"item_id": item, column: value}]))
            seconds.append(time.perf_counter() - start)
        print(
            f"{name}, one item in each of {len(items)} categories: the first call {seconds[0]:.2f} s, "
            f"the median {np.median(seconds):.2f} s, the slowest {max(seconds):.2f} s"
        )


if __name__ == "__main__":
    main()
