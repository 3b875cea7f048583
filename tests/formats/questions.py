"""What the samples' models were asked, through the public API alone, so that any release can be asked the same."""

from pathlib import Path

import numpy as np
import pandas as pd

import nf_spark as nf

VERSIONS = sorted(Path(__file__).parent.glob("v[0-9]*"))
CHANGES = pd.DataFrame(
    [
        {"item_id": "002", "price_factor": 1.1},
        {"item_id": "009", "price": 1.5, "zone": "north", "start": "2024-01-10", "end": "2024-01-30"},
        {"item_id": "012", "available": False},
    ]
)
NEW_ITEMS = pd.DataFrame({"item_id": ["new"], "category": "dairy", "price": 2.1, "grams": 400.0, "brand": "own"})
TRIPS = pd.DataFrame(
    [("h02", "2024-01-10", "north"), ("h03", "2024-01-21", "south"), ("stranger", "2025-06-01", "south")],
    columns=["household_id", "date", "zone"],
)


def samples(pattern):
    """The files or folders of this name in every version that has any."""
    found = [path for version in VERSIONS for path in sorted(version.glob(pattern))]
    assert found, f"No sample is named {pattern}."
    return found


def sample_name(path):
    return str(path.relative_to(Path(__file__).parent))


def _predictions(model, panel, out):
    return {"test": pd.read_parquet(nf.predict(model, panel, out))}


def _new_items(model, panel, out):
    prices = nf.Panel(panel).table("prices").to_pandas()
    launch = pd.DataFrame({"item_id": "new", "zone": ["north", "south"], "date": prices.date.min(), "price": 2.0})
    return {"trips": nf.add_items(model, NEW_ITEMS, out).predict(TRIPS, pd.concat([prices, launch]))}


QUESTIONS = {
    "predict": _predictions,
    "elasticities": lambda model, panel, out: nf.elasticities(model, panel, out, households=["h02"]),
    "whatif": lambda model, panel, out: nf.whatif(model, panel, CHANGES, out),
    "target": lambda model, panel, out: nf.target(model, panel, out),
    "add_items": _new_items,
}


STORE_QUESTIONS = {
    "predict": _predictions,
    "elasticities": nf.elasticities,
    "whatif": lambda model, panel, out: nf.whatif(
        model, panel, pd.DataFrame({"item_id": ["00000001"], "display": 1}), out
    ),
}


def as_cells(tables):
    """One row per cell, with its table, its column, and its value as a number or as text."""
    columns = [
        pd.DataFrame(
            {"number": values.astype(float)} if pd.api.types.is_numeric_dtype(values) else {"text": values.astype(str)}
        ).assign(table=name, column=str(column))
        for name, table in tables.items()
        for column, values in table.items()
        if len(values)
    ]
    return pd.concat(columns, ignore_index=True).reindex(columns=["table", "column", "number", "text"])


def assert_same_cells(tables, expected):
    """To 1e-4. A later release may add tables and columns."""
    assert len(expected)
    found = dict(list(as_cells(tables).groupby(["table", "column"])))
    for key, cells in expected.groupby(["table", "column"]):
        np.testing.assert_allclose(found[key].number, cells.number, rtol=1e-4, atol=1e-6, err_msg=str(key))
        assert found[key].text.dropna().tolist() == cells.text.dropna().tolist(), key
