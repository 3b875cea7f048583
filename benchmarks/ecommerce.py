"""A simulated shop of a million items through prepare, train and evaluate, and the same at a tenth of every size."""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

import nf_spark
from benchmarks.passes import command

SIZES = {"households": 200_000, "items": 1_000_000, "categories": 5000, "lines": 20_000_000}


def simulated(folder: Path, scale: float) -> Path:
    """The settings of the shop in this folder, which is written unless it is there."""
    if not (folder / "shop").exists():
        command(
            "simulate", *(f"--{name}={round(scale * size)}" for name, size in SIZES.items()), "--out", folder / "shop"
        )
    return folder / "shop/conf.yaml"


def measure(folder: Path, scale: float) -> float:
    """Print one shop's figures, and return the seconds of prepare, train and evaluate."""
    conf, panel = ("--conf", simulated(folder, scale), "--force"), ("--panel", folder / "panel")
    models = "--model", folder / "default", "--model", folder / "counting"
    steps = {
        "prepare": command("prepare", *conf, "--out", folder / "panel"),
        "train": command("train", *conf, *panel, "--out", folder / "default"),
        "train counting": command("train", *conf, *panel, "--preset", "counting", "--out", folder / "counting"),
        "evaluate both": command("evaluate", *conf, *panel, *models, "--out", folder / "scores"),
    }
    opened = nf_spark.Panel(folder / "panel")
    print(f"Scale {scale:g}: {opened.sizes}, and the widest category has {opened.catalogue.widths.max():,} items")
    steps["all"] = sum(seconds for seconds, _ in steps.values()), max(memory for _, memory in steps.values())
    for name, (seconds, memory) in steps.items():
        print(f"{name:16}{seconds / 60:6.1f} min{memory:6.1f} GB")
    for table in ("fit", "fit_differences"):
        print(pd.read_csv(folder / "scores" / f"{table}.csv").to_string(), flush=True)
    return steps["all"][0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scales", type=float, nargs="+", default=[0.1, 1])
    parser.add_argument("--out", type=Path, help="a folder in which to keep the shops and models, or to find the shops")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        seconds = [measure(Path(arguments.out or scratch, f"{scale:g}"), scale) for scale in arguments.scales]
    growth = arguments.scales[-1] / arguments.scales[0]
    print(f"{growth:g} times the lines took {seconds[-1] / seconds[0]:.1f} times as long.")


if __name__ == "__main__":
    main()
