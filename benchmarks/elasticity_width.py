"""How the time of elasticities grows with a category's width: one category, and then three times the items."""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import nf_spark as nf
from benchmarks.passes import use_one_core
from nf_spark.distributed.sessions import spark_session
from nf_spark.settings.schema import SparkSettings

FIXED = ["tracking.enabled=false", "train.max_passes=4"]


def fitted(folder: Path, items: int) -> Path:
    """The shops have the same households and about the same trips."""
    conf = nf.simulate(folder / "shop", households=1000, items=items, categories=1, lines=20_000)
    settings = nf.load_settings(conf, [*FIXED, "panel.min_item_purchases=1"])
    nf.train(nf.prepare(settings, folder / "panel"), folder / "model", settings)
    return folder


def seconds(folder: Path) -> float:
    start = time.perf_counter()
    nf.elasticities(folder / "model", folder / "panel", folder / "elasticities", nf.load_settings(None, FIXED))
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, nargs="+", default=[160, 480, 1440])
    with tempfile.TemporaryDirectory() as scratch:
        with spark_session(SparkSettings()):
            folders = [fitted(Path(scratch, str(items)), items) for items in parser.parse_args().items]
        use_one_core()
        rounds = [list(map(seconds, folders)) for _ in range(3)]
        for folder, times in zip(folders, zip(*rounds, strict=True), strict=True):
            sizes = nf.Panel(folder / "panel").sizes
            print(f"{sizes['items']:,} items on {sizes['trips']:,} trips: {statistics.median(times):.2f} s")


if __name__ == "__main__":
    main()
