"""Seconds per pass, on one core, for the same number of lines and ten times the items. The two take turns."""

import argparse
import tempfile
from pathlib import Path
from statistics import median

import nf_spark
from benchmarks.passes import command, one_worker, pass_seconds, use_one_core
from nf_spark.estimators.design import design_for
from nf_spark.model.item_stage import ItemStage
from nf_spark.training.loop import fit_stage
from nf_spark.training.plan import plan_for
from nf_spark.training.trainer import Trainer


def panel_of(folder: Path, items: int) -> nf_spark.Panel:
    if not (folder / "panel").exists():
        sizes = "--households=20000", f"--items={items}", "--categories=500", "--lines=2000000"
        command("simulate", *sizes, "--out", folder / "shop")
        command("prepare", "--conf", folder / "shop/conf.yaml", "--out", folder / "panel")
    return nf_spark.Panel(folder / "panel")


def trainers(panel: nf_spark.Panel) -> list[Trainer]:
    settings = nf_spark.load_settings(None, ["train.max_passes=1"])
    fit = one_worker(panel, settings, plan_for(panel, settings.model, settings.train))
    fitted, fresh = (ItemStage(design_for(panel, settings.model)) for _ in range(2))
    return [
        fit.item_trainer(fresh),
        fit.category_trainer(fitted, fit_stage(fit.item_trainer(fitted), lambda record: None)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="a folder in which to keep the panels, or to find them")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(parser.parse_args().out or scratch)
        # Many of the larger shop's items are never bought, so it needs more than ten times as many on its shelves.
        panels = [panel_of(folder / str(items), items) for items in (18_000, 300_000)]
        use_one_core()
        by_panel = list(map(trainers, panels))
        rounds = [[sum(pass_seconds(stage, 1)[0] for stage in stages) for stages in by_panel] for _ in range(3)]
    few, many = (median(seconds) for seconds in zip(*rounds, strict=True))
    for panel, seconds in zip(panels, (few, many), strict=True):
        print(f"{len(panel.items):9,} items kept: {seconds:.2f} s for a pass of both stages, {seconds / few:.2f} x")


if __name__ == "__main__":
    main()
