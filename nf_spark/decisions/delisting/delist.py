"""The `delist` step."""

import logging
from functools import partial

import numpy as np
import pandas as pd

from nf_spark.decisions.delisting.loyal import loyal_buyers
from nf_spark.decisions.delisting.ranking import (
    LEAST_LOSS,
    LOSSES,
    LOWEST_SELLERS,
    Assessed,
    assess,
    losses_of_others,
    merged,
)
from nf_spark.decisions.delisting.removal import prudent, substitutes, without
from nf_spark.decisions.intervals import SUBSTITUTION_ERROR, error_draws, interval
from nf_spark.decisions.outlook.category import CategoryOutlook
from nf_spark.decisions.outlook.money import Costs
from nf_spark.decisions.outlook.others import known_ids, other_items
from nf_spark.decisions.outlook.outlook import Outlook
from nf_spark.decisions.outlook.publish import publish
from nf_spark.decisions.outlook.steady import MEASURES, Calibration, Steady, trips_for
from nf_spark.decisions.trust import Trust, as_text
from nf_spark.errors import NFSparkError, suggest
from nf_spark.evaluation.tables import Tables
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.storage import PathLike

log = logging.getLogger(__name__)

_CURVE_POINTS = 200


@claims_out
def delist(model: PathLike, panel: PathLike, out: PathLike | None = None, settings: SettingsLike = None) -> Tables:
    """Order the items by the profit that is lost without them, after substitution. Without costs it is by revenue.

    The tables are items, in that order, with the first `delist.share` of them marked; total and curve, which compare
    it with dropping the lowest sellers; and substitutes. They are also written to `out` if it is given.
    """
    resolved = load_settings(settings)
    return delist_for(Outlook.open(model, panel, resolved, resolved.delist.weeks), out)


def delist_for(outlook: Outlook, out: PathLike | None) -> Tables:
    study, settings, wanted = outlook.study, outlook.settings, outlook.settings.delist
    categories, others = study.categories(wanted.categories, "delist.categories"), other_items(outlook)
    costs, items = _items(outlook, categories, others)
    measure = "profit" if items.cost.notna().any() else "revenue"
    items["stays"] = np.select(
        [items.item_id.isin(wanted.protected), items.cost.isna() & (measure == "profit")], ["protected", "no cost"], ""
    )

    log.info("Assessing %s items", f"{len(items):,}")
    rows = range(len(study.catalogue.items))
    cost, removable = items.cost.reindex(rows).to_numpy(), (items.stays.reindex(rows) == "").to_numpy()
    work = partial(assess, cost, removable, MEASURES.index(measure), trips_for(max(items.in_model.sum(), 1)))
    assessed = dict(zip(categories, outlook.each(work, categories), strict=True))
    found = np.hstack([np.vstack([one.totals, one.kept]) for one in assessed.values()])
    items.update(pd.DataFrame(found.T, study.items_of(categories), [*MEASURES, "kept"]))

    orders = _orders(outlook, assessed, items, measure)
    count = min(int(np.ceil(wanted.share * len(items))), *map(len, orders.values()))
    chosen = {name: order.iloc[:count] for name, order in orders.items()}
    calibrations = {number: one.calibration for number, one in assessed.items()}
    gone = [np.isin(rows, order.index) for order in chosen.values()]
    losses, alternatives = zip(*outlook.each(partial(_evaluate, calibrations, cost, gone), categories), strict=True)

    tables = {
        "items": _listed(outlook, items, orders[LEAST_LOSS], count, costs),
        "total": _total(chosen, items, np.sum(losses, 0), settings.intervals.level),
        "curve": _curve(orders, count),
        "substitutes": _substitutes(items, pd.concat(alternatives)),
    }
    notes = ["A loss leaves out shoppers who take their whole basket elsewhere: see baskets_at_risk."]
    if measure != "profit":
        notes.append("The items are in order of the revenue that is lost.")
        for table in tables.values():
            table[[name for name in table if "profit" in name]] = np.nan
    if outside := int((~items.in_model).sum()):
        notes.append(
            f"{outside:,} items are outside the model. Their buyers are taken to switch as the category's usually do."
        )
    notes += costs.notes(items.item_id)
    ours, theirs = (row for _, row in tables["total"].iterrows())
    metrics = {"items": count} | ours[LOSSES].to_dict() | theirs[LOSSES].add_prefix("lowest_sellers_").to_dict()
    facts = {"measure": measure, "level": settings.intervals.level}
    return publish("delist", outlook, tables, out, notes, metrics, facts, exact=["items"])


def _items(outlook: Outlook, categories: list[int], others: pd.DataFrame) -> tuple[Costs, pd.DataFrame]:
    """Those on sale. The index is the catalogue's row, and goes on for the others."""
    study, wanted, costs = outlook.study, outlook.settings.delist, Costs.of(outlook, others)
    known = known_ids(outlook)
    if unknown := [item for item in wanted.protected if item not in known]:
        raise NFSparkError(f"delist.protected: there is no item '{unknown[0]}'. {suggest(unknown[0], known)}")
    rows = study.items_of(categories)
    ours = study.labels(rows).set_axis(rows).assign(price=outlook.prices[rows], in_model=True).dropna(subset="price")
    others = others.set_axis(len(study.catalogue.items) + np.arange(len(others)))
    if wanted.categories != "all":
        others = others[others.category.isin(wanted.categories)]
    theirs = others.assign(in_model=False, name=others.name.fillna(""))[ours.columns]
    items = pd.concat([part for part in (ours, theirs) if len(part)] or [ours])
    if items.empty:
        raise NFSparkError("No item is on sale, so there is none to delist. Check delist.categories.")
    items = items.assign(cost=costs.mean(items.item_id, outlook.days), units=others.units * outlook.weeks, kept=np.nan)
    return costs, items.assign(revenue=items.units * items.price, profit=items.units * (items.price - items.cost))


def _orders(
    outlook: Outlook, assessed: dict[int, Assessed], items: pd.DataFrame, measure: str
) -> dict[str, pd.DataFrame]:
    """By strategy, the `LOSSES` of the items in the order in which they go."""
    others, orders = losses_of_others(items, outlook.settings.delist), {}

    def keyed(losses: pd.DataFrame) -> pd.DataFrame:
        own = items.loc[losses.index]
        return losses.assign(units=own.units, prudent=prudent(losses[f"{measure}_lost"], own[measure]))

    for name, key in ((LEAST_LOSS, "prudent"), (LOWEST_SELLERS, "units")):
        parts = []
        for number, one in assessed.items():
            order, loss = one.removals[name]
            part = pd.DataFrame(loss.T, order + outlook.study.catalogue.starts[number], LOSSES)
            parts.append(keyed(part))
        orders[name] = merged(parts, keyed(others), key)
    return orders


def _evaluate(
    calibrations: dict[int, Calibration], cost: np.ndarray, gone: list[np.ndarray], view: CategoryOutlook
) -> tuple[np.ndarray, pd.DataFrame]:
    """The joint loss and its draws [strategies, 1 + draws, measures], and the substitutes under the first strategy."""
    steady, draws = Steady.of(view, calibrations[view.number], cost[view.items]), view.outlook.settings.intervals.draws
    rows, losses = np.arange(view.items.start, view.items.stop), np.zeros((len(gone), 1 + draws, len(MEASURES)))
    shelves = [without(steady.regular, np.flatnonzero(one[rows])) for one in gone]
    for loss, one, after in zip(losses, gone, shelves, strict=True):
        if one[rows].any():
            errors = np.where(one[rows], 1, error_draws(rows[:1], np.zeros(1), SUBSTITUTION_ERROR, draws))
            loss[0] = (steady.totals(steady.regular) - steady.totals(after)).sum((1, 2))
            loss[1:] = -steady.change_draws(after, errors).sum((2, 3))
    other, share = substitutes(steady, shelves[0])
    return losses, pd.DataFrame(
        {"item": rows.repeat(other.shape[1]), "other": rows[other].ravel(), "share": share.ravel()}
    )


def _listed(outlook: Outlook, items: pd.DataFrame, order: pd.DataFrame, count: int, costs: Costs) -> pd.DataFrame:
    ours = items.index[items.in_model].to_numpy()
    flags = Trust(outlook.study, outlook.settings).flags(ours, None, np.zeros(len(ours), bool)).set_axis(ours)
    flags = flags.reindex(items.index, fill_value=False).assign(assumed_cost=costs.are_assumed(items.item_id))
    loyal = pd.DataFrame(loyal_buyers(outlook).T, columns=["loyal_households", "baskets_at_risk"])
    place = pd.Series(np.arange(1, len(order) + 1), order.index, "Int64").reindex(items.index)
    table = items.filter(["item_id", "category", "name"]).assign(
        rank=place, delist=place.le(count).fillna(False).astype(bool)
    )
    table = table.join(items[["price", "cost", *MEASURES]]).join(order).assign(kept_in_category=items.kept).join(loyal)
    table = table.assign(
        stays=items.stays.mask((items.stays == "") & place.isna(), "min_items"), in_model=items.in_model
    )
    unknown = {name: table[name].where(table.cost.notna()) for name in ("profit", "profit_lost")}
    return table.assign(**unknown, flags=as_text(flags)).sort_values("rank", kind="stable", ignore_index=True)


def _total(chosen: dict[str, pd.DataFrame], items: pd.DataFrame, losses: np.ndarray, level: float) -> pd.DataFrame:
    rows = []
    for (strategy, order), loss in zip(chosen.items(), losses, strict=True):
        loss = loss + order[~items.in_model[order.index].to_numpy(bool)].sum().to_numpy(float)
        ends = zip(LOSSES, loss[0], *interval(loss[0], loss[1:], level), strict=True)
        found = {
            name + end: value
            for name, *values in ends
            for end, value in zip(("", "_lower", "_upper"), values, strict=True)
        }
        rows.append({"strategy": strategy, "items": len(order), "revenue": items.revenue[order.index].sum()} | found)
    return pd.DataFrame(rows)


def _curve(orders: dict[str, pd.DataFrame], count: int) -> pd.DataFrame:
    points = np.unique([*np.linspace(0, min(map(len, orders.values())), _CURVE_POINTS + 1).astype(int), count])
    columns = {"items": points}
    for prefix, order in zip(("", "lowest_sellers_"), orders.values(), strict=True):
        columns |= {prefix + name: np.append(0, order[name].to_numpy(float).cumsum())[points] for name in LOSSES}
    return pd.DataFrame(columns)


def _substitutes(items: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
    found = found[found["item"].isin(items.index) & found.other.isin(items.index) & (found.share > 0)]
    own, other = (
        items.filter(["item_id", "category", "name"]).loc[found[name]].reset_index(drop=True)
        for name in ("item", "other")
    )
    share = found.share.to_numpy() * items.kept[found["item"]].to_numpy()
    return own.join(other.drop(columns="category").add_prefix("substitute_")).assign(share=share)
