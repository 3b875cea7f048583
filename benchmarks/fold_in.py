"""How households that are folded in score against the same households trained from the start.

One model is trained on everyone. Another is trained without a tenth of the households, which are then folded in.
Scores are the total log-likelihood per held-out purchase of that tenth, with errors clustered by household.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pyarrow.parquet as pq

import nf_spark
from nf_spark.estimators.estimator import Estimator
from nf_spark.evaluation.fit import fit_by_trip
from nf_spark.newcomers.households import fold_in
from nf_spark.panel.calendar import SPLITS
from nf_spark.panel.read import Panel
from nf_spark.storage import part_name, staged_folder, write_manifest


def tenth_of(panel: Panel) -> list[str]:
    return sorted(panel.household_table(list(panel.shards))["household_id"].to_pylist())[::10]


def without(panel: Panel, ids: list[str], out: Path) -> Panel:
    """The panel less these households, with the same items, prices and split."""
    shards, visits = [], []
    with staged_folder(out, "panel") as folder:
        for number in panel.shards:
            tables = {"households": panel.household_table([number]), "trips": panel.trip_table([number])}
            tables = {name: table.filter(~pc.field("household_id").isin(ids)) for name, table in tables.items()}
            for name, table in tables.items():
                (folder / name).mkdir(exist_ok=True)
                pq.write_table(table, folder / name / part_name(number))
            visits.append(trips := tables["trips"].to_pandas())
            sizes = {"shard": number, "households": len(tables["households"])}
            for split in SPLITS:
                baskets = trips["items"][trips.split == split]
                sizes |= {f"{split}_trips": len(baskets), f"{split}_purchases": sum(map(len, baskets))}
            shards += [sizes] if sizes["households"] else []
        days = pd.concat(visits).groupby(["zone", "date", "split"]).size().unstack(fill_value=0)
        days.reindex(columns=list(SPLITS), fill_value=0).reset_index().to_parquet(folder / "days.parquet")
        for name in ("items", "categories", "prices", "availability"):
            pq.write_table(panel.table(name), folder / f"{name}.parquet")
        kept = {name: panel.manifest[name] for name in ("price_change_day", "settings")}
        write_manifest(folder, "panel", fingerprint=f"part of {panel.fingerprint}", shards=shards, **kept)
    return Panel(out)


def scores(models: dict[str, Estimator], panel: Panel, ids: list[str], split: str) -> pd.DataFrame:
    """For each model the score, its gap to the first model's with a standard error, and predicted over actual."""
    shard = panel.read_shards(list(panel.shards))
    shard = shard.take(np.flatnonzero(shard.households.household_id.isin(ids)))
    trips, totals, rows = shard.trips.in_split(SPLITS.index(split)), [], {}
    purchases = np.bincount(trips.household, trips.basket_size, len(ids))
    for name, model in models.items():
        blocks = model.blocks(shard.ids_of(trips), trips.day, trips.zone, panel.market)
        total, *_, expected = np.hstack(
            [fit_by_trip(trips.take(span), found, panel.catalogue) for span, found in blocks]
        )
        totals.append(np.bincount(trips.household, total, len(ids)))
        gaps = totals[-1] - totals[0]
        error = np.linalg.norm(gaps - purchases * gaps.sum() / purchases.sum())
        rows[name] = np.array([total.sum(), gaps.sum(), error, expected.sum()]) / purchases.sum()
    return pd.DataFrame(rows, ["total_ll", "gap", "gap_se", "predicted_over_actual"]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panel", required=True)
    parser.add_argument("--split", default="test", choices=SPLITS[1:])
    parser.add_argument("--out", help="a folder in which to keep the models, and to find them on a later run")
    parser.add_argument("presets", nargs="*", default=["default"])
    arguments = parser.parse_args()
    panel = Panel(arguments.panel)
    with tempfile.TemporaryDirectory() as scratch:
        folder, ids = Path(arguments.out or scratch), tenth_of(panel)
        panels = {"trained": panel, "population": without(panel, ids, folder / "panel")}
        for preset in arguments.presets:
            settings, models = {"model": {"preset": preset}, "tracking": {"enabled": False}}, {}
            for name, data in panels.items():
                out = folder / preset / name
                models[name] = nf_spark.load_model(out) if out.exists() else nf_spark.train(data, out, settings)
            start = time.perf_counter()
            models["folded in"] = fold_in(models["population"], panel, None, folder / preset / "folded")
            print(f"\n{preset}: {len(ids):,} households folded in {time.perf_counter() - start:.1f} s")
            print(scores(models, panel, ids, arguments.split).round(4))


if __name__ == "__main__":
    main()
