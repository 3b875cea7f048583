"""Sampled training in each engine against exact training, all scored exactly, on a panel small enough for that."""

import argparse
import tempfile
from pathlib import Path

import nf_spark
from benchmarks.passes import command


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panel", help="a prepared panel; by default a shop is simulated")
    parser.add_argument("--items", type=int, default=30, help="the size of the sample")
    parser.add_argument("--categories", type=int, default=128, help="the size of the sample")
    parser.add_argument("--split", default="test")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if not arguments.panel:
            sizes = "--households=2000", "--items=20000", "--categories=300", "--lines=400000"
            command("simulate", *sizes, "--out", folder / "shop")
            command("prepare", "--conf", folder / "shop/conf.yaml", "--out", folder / "panel")
        panel, untracked = nf_spark.Panel(arguments.panel or folder / "panel"), {"tracking": {"enabled": False}}
        sample = {"sampled_items": arguments.items, "sampled_categories": arguments.categories}
        fits = {
            "exact": {"sampled_items": "all", "sampled_categories": "all"},
            "sampled": sample,
            "sampled in PyTorch": sample | {"kernels": "reference"},
        }
        for name, train in fits.items():
            nf_spark.train(panel, folder / name, {**untracked, "train": train})
        models, settings = [folder / name for name in fits], {**untracked, "evaluate": {"sample": 1}}
        fit = nf_spark.evaluate(models, panel, folder / "scores", settings, split=arguments.split)["fit"]
        print(f"{panel.sizes}, and the widest category has {panel.catalogue.widths.max():,} items")
    scores = fit[fit.split == arguments.split].set_index("model")[["item_ll", "category_ll", "total_ll"]]
    scores.loc["sampled less exact"] = scores.loc["sampled"] - scores.loc["exact"]
    scores.loc["PyTorch less CPU"] = scores.loc["sampled in PyTorch"] - scores.loc["sampled"]
    print(scores.round(4))


if __name__ == "__main__":
    main()
