"""From the sums over all households to the tables of elasticities."""

import logging

import numpy as np
import pandas as pd

from nf_spark.decisions.intervals import CUT_MODEL_ERROR, MODEL_ERROR, error_margin, interval, safe_divide, widened
from nf_spark.decisions.rivals import CROSS, Rivals
from nf_spark.decisions.study import Study
from nf_spark.errors import NFSparkError
from nf_spark.estimators.estimator import Estimator
from nf_spark.evaluation.sums import Sums
from nf_spark.evaluation.tables import Tables
from nf_spark.panel.price_record import DOUBTS
from nf_spark.tables.csv_files import read_csv

log = logging.getLogger(__name__)

# The median is read from a histogram with this step, and this many steps on either side of zero.
_STEP, _STEPS = 0.001, 30_000


def histogram(elasticities: np.ndarray) -> np.ndarray:
    place = (elasticities / _STEP).round().clip(-_STEPS, _STEPS).astype(int) + _STEPS
    return np.bincount(place, minlength=2 * _STEPS + 1)


def build(study: Study, model: Estimator, rivals: Rivals, categories: list[int], total: Sums, level: float) -> Tables:
    """`total` has, under (NAME, category): `units`, `own`, `own_cut` and `lost` [items], and `cross` [items,
    candidates], as in `_Totals`; the trips on which each item and then any was `offered`; the `moments` [3, items] of
    households' elasticities; and `draws`.
    """

    def joined(name: str) -> np.ndarray:
        return np.concatenate([total[name, category] for category in categories], axis=-1)

    items, units, (count, first, second) = study.items_of(categories), joined("units"), joined("moments")
    slope, lost = joined("own"), joined("lost")
    offered = np.concatenate([total["offered", category][:-1] for category in categories])
    elasticity, mean, draws = safe_divide(slope, units), safe_divide(first, count), joined("draws")
    record = study.price_record.iloc[items].reset_index(drop=True)
    doubt = study.doubt[items]

    def ends(estimate: np.ndarray, row: int, model_error: float) -> tuple[np.ndarray, np.ndarray]:
        margin = error_margin(estimate, doubt, model_error * model.has_history, level)
        return widened(estimate, interval(estimate, safe_divide(draws[:, row], draws[:, 0]), level), margin)

    lower, upper = ends(elasticity, 1, MODEL_ERROR)
    cuts = {}
    if model.has_cut_term:
        of_cut = cuts["cut_elasticity"] = safe_divide(joined("own_cut"), units)
        cuts["cut_lower"], cuts["cut_upper"] = ends(of_cut, 2, CUT_MODEL_ERROR)
    own = study.labels(items).assign(
        elasticity=elasticity,
        lower=lower,
        upper=upper,
        **cuts,
        units=units,
        purchase_rate=safe_divide(units, offered),
        household_mean=mean,
        household_sd=np.sqrt((safe_divide(second, count) - mean**2).clip(min=0)),
        diversion_outside=safe_divide(lost, slope),
        borrowed=~_price_moved(study, items),
        pooled=model.pooled[items],
        prices_known=record.prices_known,
        uncertain_prices=record.uncertain_prices,
        two_prices=record.two_prices,
        always_bought=record.always_bought,
    )
    if not offered.any():
        raise NFSparkError("No item of these categories is on offer on any trip, so there are no elasticities.")
    if not offered.all():
        never = own.item_id[offered == 0]
        log.warning("%d items, such as '%s', are on offer on no trip, and are left out.", len(never), never.iloc[0])
    own = own[offered > 0].reset_index(drop=True)
    _warn_of_doubts(own)
    sold = [category for category in categories if total["offered", category][-1]]
    by_pair = (rivals.table(one, *(total[name, one] for name in ("units", "own", "cross"))) for one in sold)
    cross, whole = pd.concat(by_pair, ignore_index=True), ~own.pooled & ~own.category.isin(rivals.cut_short)
    by_category = {
        "category": study.catalogue.categories.category.to_numpy()[sold],
        "elasticity": [float(safe_divide(total["lost", one].sum(), total["units", one].sum())) for one in sold],
        "purchase_rate": [total["units", one].sum() / total["offered", one][-1] for one in sold],
        "always_bought": study.catalogue.any_in_category(study.price_record.always_bought.to_numpy())[sold],
    }
    return {
        "own": _flagged(study, own),
        "cross": cross,
        "categories": _flagged(study, pd.DataFrame(by_category)),
        "summary": _summary(own[~own.pooled], total["histogram",]),
        "classes": _classes(study, cross, own.item_id[whole]),
    }


def _warn_of_doubts(own: pd.DataFrame) -> None:
    measured = own[~own.borrowed]
    for flag, reason in DOUBTS.items():
        if len(ids := measured.item_id[measured[flag]]):
            log.warning("%d items, such as '%s', are flagged as %s: %s.", len(ids), ids.iloc[0], flag, reason)


def _flagged(study: Study, table: pd.DataFrame) -> pd.DataFrame:
    """With the paper's rules that each row's category breaks, if the panel has kept any such category."""
    if "category_rules.csv" not in study.panel.manifest.get("contents", ()):
        return table
    report = read_csv(study.panel.path / "category_rules.csv").set_index("category")
    flags = report.reindex(study.panel.catalogue.categories.category, columns=["flags"])["flags"].dropna()
    return table.assign(broken_rules=flags.reindex(table.category, fill_value="").to_numpy()) if len(flags) else table


def _price_moved(study: Study, items: np.ndarray) -> np.ndarray:
    """Whether training trips saw the item on offer at more than one price."""
    offers = study.offers(items, ["train"])
    return np.concatenate([np.fmax.reduce(price) > np.fmin.reduce(price) * (1 + 1e-9) for _, price in offers])


def household_cross(rivals: Rivals, total: Sums) -> pd.DataFrame:
    keys = sorted(key for key in total if key[0] == "household")
    tables = [rivals.table(key[2], *total[key]).assign(household_id=key[1]) for key in keys]
    return (pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()).reindex(
        columns=["household_id", *CROSS]
    )


def _summary(own: pd.DataFrame, counts: np.ndarray) -> pd.DataFrame:
    """The paper's table. The median is over pairs of a household and an item."""
    middle = np.searchsorted(counts.cumsum(), counts.sum() / 2)
    row = {
        "median": round((middle - _STEPS) * _STEP, 6) if counts.any() else 0.0,
        "sd_of_mean": own.household_mean.std(ddof=0),
        "mean_of_sd": own.household_sd.mean(),
        "items": len(own),
    }
    return pd.DataFrame([row]).fillna(0.0)


def _classes(study: Study, cross: pd.DataFrame, unpooled: pd.Series) -> pd.DataFrame:
    """Mean cross elasticities between items of one class and of two; and, within a class, likewise for subclasses."""
    pairs, rows = cross[cross.item_id.isin(unpooled) & cross.other_item_id.isin(unpooled)], []
    for level in ("class", "subclass"):
        group = study.item_column(level).set_axis(study.catalogue.items.item_id)
        if group.isna().all():
            continue
        first, second = pairs.item_id.map(group), pairs.other_item_id.map(group)
        same, other = (
            pairs[first.notna() & (first == second)],
            pairs[first.notna() & second.notna() & (first != second)],
        )
        if len(same) and len(other) and other.elasticity.mean():
            inside, outside = same.elasticity.mean(), other.elasticity.mean()
            rows.append((level, inside, outside, inside / outside - 1, len(same), len(other)))
        pairs = same
    return pd.DataFrame(rows, columns=["level", "inside", "outside", "excess", "inside_pairs", "outside_pairs"])
