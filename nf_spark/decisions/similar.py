"""`similar_items`: the items that the same households like."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from nf_spark.decisions.ranking import best, check_top, open_stored, usual_day
from nf_spark.errors import NFSparkError, suggest
from nf_spark.estimators.folder import StoredEstimator
from nf_spark.estimators.frames import ids_as_text
from nf_spark.estimators.population import candidates
from nf_spark.estimators.situation import Situation
from nf_spark.panel.shard import spans
from nf_spark.storage import PathLike

# The sample of households shrinks to keep within this many cells, but never below the minimum.
_MAX_CELLS, _MIN_HOUSEHOLDS = 2**25, 128
# The standard deviation of log probabilities below which households count as identical.
_MIN_STD = 1e-5


def similar_items(
    model: PathLike, items: Iterable[object] | str | int, *, top: int = 10, same_category: bool = False
) -> pd.DataFrame:
    """The `top` neighbours of each item: similar_to, rank, item_id, category, any name, and similarity.

    Similarity is the correlation, over a sample of households, of the two items' log probabilities at usual prices,
    less the household's mean over all items.
    """
    check_top(top)
    opened = open_stored(model)
    ids, table, category = pd.unique(ids_as_text(items, "items")), opened.items, opened.catalogue.category_of
    asked = pd.Index(table.item_id).get_indexer(ids)
    if (asked < 0).any():
        unknown = ids[asked < 0][0]
        raise NFSparkError(f"The model does not know the item '{unknown}'. {suggest(unknown, table.item_id)}")
    if opened.pooled[asked].any():
        raise NFSparkError(
            f"The logit pools the item '{ids[opened.pooled[asked]][0]}' with the rest of its category's long tail, "
            "so it cannot tell them apart. Use the default preset, or raise model.logit.top_items."
        )
    profiles = _standardised_logs(opened)
    distinct = profiles.any(0) & ~opened.pooled
    if not distinct[asked].all():
        raise NFSparkError(
            f"In this model all households like the item '{ids[~distinct[asked]][0]}' alike, so nothing tells which "
            "items resemble it. Use a model in which households differ, such as the default preset."
        )
    labels, parts = table[table.columns.intersection(["item_id", "category", "name"])], []
    for rows in spans(max(len(asked), 1), len(table)):
        scores = profiles[:, asked[rows]].T @ profiles
        allowed = distinct & (np.arange(len(table)) != asked[rows, None])
        row, rank, item = best(
            scores, allowed & (category == category[asked[rows], None]) if same_category else allowed, top
        )
        found = labels.iloc[item].reset_index(drop=True).assign(similarity=scores[row, item].astype(float).clip(-1, 1))
        parts.append(pd.DataFrame({"similar_to": ids[rows][row], "rank": rank}).join(found))
    return pd.concat(parts, ignore_index=True)


def _standardised_logs(model: StoredEstimator) -> np.ndarray:
    """[households, items] Centred log probabilities. A column has length 1, or is 0 if households do not differ."""
    ids, reference, width = model.households.ids.to_numpy(), model.design.reference, len(model.items)
    ids = ids[np.sort(candidates(ids, model.households.trips())[: max(_MAX_CELLS // width, _MIN_HOUSEHOLDS)])]
    logs = np.empty((len(ids), width), np.float32)
    for rows in spans(len(ids), width):
        situation = Situation.on_one_shelf(ids[rows], usual_day(model), reference.price, reference.price > 0)
        found = model.probabilities(situation)
        block = np.log(found.item.clip(1e-30))
        logs[rows] = block - block.mean(1, keepdims=True)
    logs -= logs.mean(0, dtype=float)
    length = np.sqrt(np.einsum("hi,hi->i", logs, logs))
    logs /= np.where(length > _MIN_STD * len(ids) ** 0.5, length, np.inf)
    return logs
