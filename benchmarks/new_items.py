"""How well `add_items` predicts items that were kept out of training, on validation trips.

One item in ten is removed from the panel, with its purchases. Each preset is trained with and without those items,
and the second model is given them again: from all that is known of them, and from their category alone.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import nf_spark
from nf_spark.estimators.design import design_for
from nf_spark.estimators.estimator import Estimator
from nf_spark.newcomers.items import add_items
from nf_spark.panel.calendar import VALIDATION
from nf_spark.panel.read import Panel

_UNTRACKED = {"tracking": {"enabled": False}}


def held_out(panel: Panel) -> np.ndarray:
    """[items] A random tenth, which spares one item of every category."""
    draw = pd.Series(np.random.default_rng(0).random(len(panel.items)))
    return ((draw < 0.1) & (draw < draw.groupby(panel.catalogue.category_of).transform("max"))).to_numpy()


def without(panel: Panel, item_ids: pd.Series, folder: Path) -> Path:
    if not (folder / "panel").exists():
        tables = Path(nf_spark.export(panel, folder / "tables"))
        for name in ("items", "prices", "availability", "choices"):
            for path in [
                path for path in tables.rglob("*.parquet") if path.is_file() and f"{name}.parquet" in path.parts
            ]:
                table = pq.read_table(path)
                pq.write_table(table.filter(~table["item_id"].to_pandas().isin(item_ids).to_numpy()), path)
        nf_spark.prepare_tables(tables, folder / "panel", _UNTRACKED)
    return folder / "panel"


def trained(panel: Path, preset: str, out: Path) -> Estimator:
    if out.exists():
        return nf_spark.load_model(out)
    return nf_spark.train(panel, out, {**_UNTRACKED, "model": {"preset": preset}})


def scores(model: Estimator, panel: Panel, new: np.ndarray) -> dict[str, float]:
    """Within categories, on validation purchases. The model has the panel's items, so their numbers agree."""
    shard, category = panel.read_shards(list(panel.shards)), panel.catalogue.category_of
    trips = shard.trips.in_split(VALIDATION)
    expected, logs = np.zeros(len(new)), []
    for rows, found in model.blocks(shard.ids_of(trips), trips.day, trips.zone, panel.market):
        block, buying = trips.take(rows), np.zeros(found.category.shape)
        buying[block.buyer, category[block.item]] = 1
        share = found.item / found.category.clip(1e-300)[:, category]
        expected += (share * buying[:, category]).sum(0)
        logs.append(np.log(share[block.buyer, block.item]))
    actual, log_share = np.bincount(trips.item, minlength=len(new)), np.concatenate(logs)
    sold = panel.catalogue.by_category(actual).clip(1)[category[new]]
    error = np.log((expected[new] + 1) / (actual[new] + 1))
    return {
        "mean share": np.mean(expected[new] / sold),
        "actual mean share": np.mean(actual[new] / sold),
        "predicted / actual units": expected[new].sum() / actual[new].sum(),
        "log error of sales": np.sqrt(np.mean(error**2)),
        "log L, new items": log_share[new[trips.item]].mean(),
        "log L, their categories": log_share[np.isin(category[trips.item], category[new])].mean(),
    }


def luck(panel: Panel, new: np.ndarray) -> str:
    """How far these items are from a typical draw. One best seller among them moves the totals."""
    catalogue, trips = panel.catalogue, panel.read_shards(list(panel.shards)).trips.in_split(VALIDATION)
    actual = np.bincount(trips.item, minlength=len(new))
    sold, width = catalogue.by_category(actual)[catalogue.category_of], catalogue.widths[catalogue.category_of]
    shares = (actual / sold.clip(1))[new]
    return (
        f"Equal shares would average {np.mean(1 / width[new]):.3f}; theirs average {shares.mean():.3f}, with a "
        f"standard error of {shares.std() / new.sum() ** 0.5:.3f}. "
        f"One has {actual[new].max() / actual[new].sum():.0%} of their units."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panel", required=True)
    parser.add_argument("--out", required=True, type=Path, help="models already in this folder are not fitted again")
    parser.add_argument("presets", nargs="*", default=["default", "nested"])
    arguments = parser.parse_args()
    panel, out, rows = Panel(arguments.panel), arguments.out, {}
    new = held_out(panel)
    reduced = without(panel, panel.items.item_id[new], out)
    for preset in arguments.presets:
        full, base = trained(Path(panel), preset, out / preset), trained(reduced, preset, out / f"{preset}-without")
        items = panel.items.assign(price=design_for(panel, nf_spark.load_settings().model).reference.price)[new]
        described = {
            "category and price": items[["item_id", "category", "price"]],
            "and features": items.drop(columns=["class", "subclass"], errors="ignore"),
            "and class": items,
        }
        for name, table in described.items():
            rows[preset, name] = scores(add_items(base, table, out / "added"), panel, new)
        rows[preset, "trained"] = scores(full, panel, new)
    print(f"{new.sum()} of {len(new)} items were held out. {luck(panel, new)}")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
