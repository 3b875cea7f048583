"""What the decisions about the weeks ahead write: tables that a buyer can open, notes, and a run in MLflow."""

import logging
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nf_spark.decisions.outlook.outlook import Outlook
from nf_spark.decisions.output import described, track
from nf_spark.evaluation.tables import Tables
from nf_spark.storage import PathLike, staged_folder, write_manifest
from nf_spark.storage.parquet import write_parquet
from nf_spark.tables.csv_files import write_csv

log = logging.getLogger(__name__)

_DECIMALS, _MOST_CSV_ROWS = 4, 200_000
_LAST_PRICES = (
    "The panel does not tell regular prices from cuts, so the last day's prices count as regular, even one that was on "
    "promotion. panel.preset=store tells them apart."
)


def dates(days: np.ndarray) -> np.ndarray:
    """As `datetime.date`, which Parquet stores as a date and CSV without a time."""
    return np.asarray(days, np.int64).astype("datetime64[D]").astype(object)


def publish(
    kind: str,
    outlook: Outlook,
    tables: Tables,
    out: PathLike | None,
    notes: list[str],
    metrics: Mapping[str, float],
    facts: Mapping[str, Any],
    *,
    exact: Collection[str] = (),
    large: Collection[str] = (),
) -> Tables:
    """Every table gains the currency. The `exact` and the `large` go to Parquet, and all to CSV, unless
    one of the `large` is too long for a spreadsheet.

    Without `out` the notes have no other place, and are logged.
    """
    settings, panel = outlook.settings, outlook.study.panel
    if not panel.has_regular_prices:
        notes = [*notes, _LAST_PRICES]
    for table in tables.values():
        table["currency"] = pd.Series(
            settings.currency, table.index, "category" if len(table) > _MOST_CSV_ROWS else object
        )
    if out is None:
        for note in notes:
            log.warning("%s", note)
        return tables
    with staged_folder(out, kind) as folder:
        for name, table in tables.items():
            if name in exact or name in large:
                write_parquet(table, folder / f"{name}.parquet")
            if name not in large or len(table) <= _MOST_CSV_ROWS:
                write_csv(_rounded(table), folder / f"{name}.csv")
        period = {"first_day": str(dates(np.array(outlook.origin))), "weeks": outlook.weeks}
        facts = period | {"currency": settings.currency, "panel": panel.fingerprint, "notes": notes, **facts}
        write_manifest(folder, kind, **described(outlook.model), **facts)
        known = {f"{kind}/{name}": float(value) for name, value in metrics.items() if np.isfinite(value)}
        section = getattr(settings, "review" if kind == "promotions" else kind).model_dump(mode="json")
        given = {kind: section, "period": {name: facts[name] for name in period}, "costs": dict(settings.costs)}
        track(settings.tracking, kind, outlook.model, panel, known, folder, facts=given)
    return tables


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    # Adding 0 turns -0.0 into 0.0.
    return table.assign(**{name: table[name].round(_DECIMALS) + 0.0 for name in table.select_dtypes("floating")})
