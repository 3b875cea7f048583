"""The quantity stage alone, scored on the lines that were bought: python -m benchmarks.quantities STORE_PANEL"""

import sys
import time

import numpy as np
import pandas as pd
import pyarrow as pa

import nf_spark as nf
from nf_spark.distributed.group import Group
from nf_spark.estimators.design import design_for
from nf_spark.model.formula import Formula
from nf_spark.model.habits import read_habits
from nf_spark.model.quantity_stage import COUNTED, ITEMS, QuantityPosterior
from nf_spark.panel.calendar import SPLITS
from nf_spark.training.arrays import ArrayStore
from nf_spark.training.quantities.fit import fit_quantities
from nf_spark.training.quantities.observations import buying_trips_of, lines_of
from nf_spark.training.quantities.regression import HouseholdRows
from nf_spark.training.sampling.category_offers import OfferIndex


def main(path: str) -> None:
    without_history = {stage: {"history": False} for stage in ("item", "category")}
    panel, arrays = nf.Panel(path), ArrayStore(np.inf)
    design, catalogue = design_for(panel, nf.load_settings({"model": without_history}).model), panel.catalogue
    offers, shard = (
        OfferIndex(Formula(design, "category"), panel.market, panel.days, arrays),
        panel.read_shards(list(panel.shards)),
    )
    blocks = [shard.take(rows) for rows in np.array_split(np.arange(len(shard.households)), 16)]
    start = time.process_time()
    tensors, columns = fit_quantities(design, panel.market, offers, blocks, Group(), arrays)
    lines, units = tensors["quantity.left_out"]
    print(f"Fitted in {time.process_time() - start:.1f} CPU seconds, without {lines:,.0f} lines of {units:,.0f} units")
    households, scores = pa.concat_tables(map(pa.table, columns)), []
    for name in (ITEMS, COUNTED):
        fitted, means = QuantityPosterior.stored(name, tensors), None
        habits = read_habits(name, households, catalogue, catalogue.everything)
        for number, split in enumerate(SPLITS):
            trips = shard.trips.in_split(number)
            if name == ITEMS:
                rows = buying_trips_of(design, offers, trips, fitted.scale)
            else:
                rows = lines_of(design, panel.market, trips, name, trips.units > 0, fitted.scale)
            if means is None:
                means = np.bincount(rows.category, rows.y, len(catalogue.widths)) / np.bincount(
                    rows.category, None, len(catalogue.widths)
                ).clip(1)
            plain = np.exp(HouseholdRows.of(rows, len(households), False).predictor(fitted))
            found = {"category mean": means[rows.category], "no habits": plain}
            found["model"] = plain * habits[rows.household, rows.option]
            totals = {"rows": len(rows.y), "actual": 1 + rows.y.mean(), "predicted": 1 + found["model"].mean()}
            errors = {f"MSE, {key}": np.mean((rows.y - values) ** 2) for key, values in found.items()}
            scores.append({"regression": name, "split": split, **totals, **errors})
    print(pd.DataFrame(scores).round(3).to_string(index=False))


if __name__ == "__main__":
    main(sys.argv[1])
