"""New households' features: those that were given, or else those in the panel."""

import logging
from typing import Any

import pandas as pd

from nf_spark.errors import NFSparkError, suggest
from nf_spark.estimators.design import Design
from nf_spark.estimators.features import Encoding
from nf_spark.newcomers.receipts import leading_zero_match
from nf_spark.panel.read import Panel
from nf_spark.settings.sources import FileSettings
from nf_spark.tables import SmallTable, TableLike

log = logging.getLogger(__name__)


def features_of(
    ids: pd.Index, design: Design, panel: Panel, given: TableLike | None, files: FileSettings
) -> pd.DataFrame:
    """The features that the model uses, indexed by `ids`. A given row takes the place of the panel's."""
    used: dict[str, Encoding] = {}
    for setting, encoding in design.encodings.items():
        for column in encoding if setting.endswith("household_features") else []:
            used.setdefault(column["feature"], []).append(column)
    numeric = {name for name, columns in used.items() if any("level" not in column for column in columns)}
    levels = {name: {column.get("level") for column in columns} - {None} for name, columns in used.items()}
    listed = panel.household_table(list(panel.shards)).to_pandas().set_index("household_id")
    for name in used:
        values = listed[name].dropna() if name in listed else pd.Series()
        fits = pd.api.types.is_numeric_dtype(values) if name in numeric else values.isin(levels[name]).any()
        if len(values) and (name in numeric or levels[name]) and not fits:
            raise NFSparkError(
                f"The panel's household feature '{name}' has values such as '{values.iloc[0]}', unlike those that the "
                "model was trained on. Prepare the panel with the same households.features."
            )
        if levels[name]:
            levels[name] |= set(values)
    features = listed.reindex(index=ids, columns=list(used))
    if given is None:
        if absent := [name for name in used if name not in listed or not ids.isin(listed.index).any()]:
            log.warning("Without a households table, these features count as missing: %s.", ", ".join(absent))
        return features

    table = SmallTable(given, "households", ["household_id", *used, *listed.columns], ["household_id"], files)
    rows = pd.DataFrame({name: table.numbers(name) for name in numeric}, index=pd.RangeIndex(len(table)))
    rows = rows.assign(**{name: _levels(table, name, levels[name]) for name in used if name not in numeric})
    rows.index = _owners(table, ids)
    if absent := [name for name in used if name not in table]:
        log.warning("households has no column for these features, which count as missing: %s.", ", ".join(absent))
    if ignored := [name for name in table.columns if name not in ("household_id", *used)]:
        log.warning("The model does not use these columns of households: %s.", ", ".join(ignored))
    if len(others := ids[~ids.isin(rows.index) & ~ids.isin(listed.index)]):
        log.warning("households has no row for %s of the new households, such as '%s'.", f"{len(others):,}", others[0])
    return rows.reindex(index=ids, columns=list(used)).where(pd.Series(ids.isin(rows.index), ids), features, axis=0)


def _owners(table: SmallTable, ids: pd.Index) -> pd.Index:
    owners = table.ids("household_id", required=True)
    for row, owner in owners[owners.duplicated()].head(1).items():
        raise NFSparkError(f"{table.where(row)}: the household '{owner}' already has a row.")
    if pair := leading_zero_match(owners[~owners.isin(ids)], ids[~ids.isin(owners)]):
        raise NFSparkError(
            f"households has '{pair[0]}' for the new household '{pair[1]}'. Leading zeros were lost on one side: "
            "store household_id as text."
        )
    if not owners.isin(ids).any():
        raise NFSparkError(f"households has no row for any of the new households, such as '{ids[0]}'.")
    return pd.Index(owners)


def _levels(table: SmallTable, name: str, known: set[Any]) -> pd.Series:
    """Without `known` levels, the model asks only whether the feature is missing."""
    written, by_text = table.text(name), {str(level): level for level in sorted(known)}
    if not known:
        return written
    for row, value in written[written.notna() & ~written.isin(by_text)].head(1).items():
        raise NFSparkError(
            f"{table.where(row)}: neither the model nor the panel has the {name} '{value}'. {suggest(value, by_text)} "
            "Give the name of its bucket or group if it has one, or leave it blank."
        )
    return written.map(by_text)
