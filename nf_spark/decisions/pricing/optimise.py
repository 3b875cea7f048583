"""The `optimise` step."""

import logging
from functools import partial

import numpy as np
import pandas as pd

from nf_spark.decisions.intervals import interval, safe_divide
from nf_spark.decisions.outlook.money import Costs
from nf_spark.decisions.outlook.others import other_items
from nf_spark.decisions.outlook.outlook import Outlook
from nf_spark.decisions.outlook.publish import publish
from nf_spark.decisions.outlook.steady import MEASURES
from nf_spark.decisions.pricing.plan import best_plan, read_rules
from nf_spark.decisions.pricing.responses import Outcome, PriceResponses
from nf_spark.decisions.trust import Trust, as_text, flag_notes
from nf_spark.evaluation.tables import Tables
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.storage import PathLike

log = logging.getLogger(__name__)

# Zones' regular prices count as one if they are within this share of their mean.
_SAME_PRICE = 0.005


@claims_out
def optimise(
    model: PathLike, panel: PathLike, out: PathLike | None = None, settings: SettingsLike = None, *, weeks: int = 4
) -> Tables:
    """The regular prices that earn most within the rules of the settings' section `optimise`, and what they change in
    the `weeks` after the panel's last trip.

    The tables are plan, with the prices that change, which `forecast` and `whatif` accept as it is; items, with those
    that stay too; categories; and total. They are also written to `out` if it is given.
    """
    return optimise_for(Outlook.open(model, panel, load_settings(settings), weeks), out)


optimize = optimise


def optimise_for(outlook: Outlook, out: PathLike | None) -> Tables:
    study, settings, wanted = outlook.study, outlook.settings, outlook.settings.optimise
    categories, costs = (
        study.categories(wanted.categories, "optimise.categories"),
        Costs.of(outlook, other_items(outlook)),
    )
    ids, trust = study.catalogue.items.item_id, Trust(study, settings)
    if wanted.weights[2] > 0:
        costs.require(
            ids.iloc[study.items_of(categories)], "Optimising profit", "optimise.objective=revenue needs none."
        )
    responses = PriceResponses.of(outlook, categories, costs.mean(ids, outlook.days), wanted.by_zone)
    item, zone = responses.cells
    shelf = study.labels(item).assign(
        zone=study.market.zone_names(outlook.zones)[zone] if wanted.by_zone else None,
        price=responses.today[zone, item],
        cost=responses.cost[item],
        lowest_seen=trust.seen[0][item],
        highest_seen=trust.seen[1][item],
    )
    features = pd.DataFrame({name: study.item_column(name) for name in {*study.catalogue.items, *study.panel.items}})
    # A margin floor must hold at the highest cost that is known to be coming.
    highest = costs.on_days(ids, outlook.days).max(0)[item]
    rules = read_rules(wanted, shelf.assign(cost=highest), features, settings.files)

    log.info("Optimising %s prices", f"{len(shelf):,}")
    calibrations, units, error = responses.calibrate()
    plan = best_plan(shelf.assign(units=units), rules, partial(responses.respond, calibrations), error)
    outcome, changed = responses.outcome(calibrations, plan.price), plan.price != shelf.price.to_numpy()

    flags = trust.flags(item, np.where(changed, plan.price, np.nan), costs.are_assumed(shelf.item_id))
    flags["zones_differ"] = False if wanted.by_zone else _zones_differ(outlook, categories)[item]
    weights, level = np.array(wanted.weights), settings.intervals.level
    gain, margin = weights @ outcome.gain, np.abs(np.log(plan.price / shelf.price.to_numpy())) * (weights @ error)
    has_cost = shelf.cost.notna().to_numpy()
    items = shelf.filter(["item_id", "category", "name", *["zone"] * wanted.by_zone]).assign(
        old_price=shelf.price,
        price=plan.price,
        price_change=plan.price / shelf.price - 1,
        cost=shelf.cost,
        units=outcome.totals[0],
        **_changes(outcome, has_cost, level),
        gain=gain,
        gain_lower=gain - margin,
        gain_upper=gain + margin,
        rule=plan.rule,
        flags=as_text(flags),
    )
    tables = {
        "plan": items[changed].sort_values("gain", ascending=False, kind="stable", ignore_index=True),
        "items": items,
        "categories": _sums(items, outcome, np.flatnonzero(items.category != items.category.shift()), level),
        "total": _sums(items, outcome, np.zeros(1, int), level).drop(columns="category"),
    }
    notes = [*plan.notes, *costs.notes(shelf.item_id.drop_duplicates())]
    notes += flag_notes(flags[changed], shelf.item_id.to_numpy()[changed], "changed items")
    metrics = (
        tables["total"]
        .iloc[0]
        .filter(["changed_prices", "average_price_change", *(f"{name}_change" for name in MEASURES)])
    )
    facts = {"objective": wanted.objective, "level": level}
    return publish("optimise", outlook, tables, out, notes, metrics.to_dict(), facts, exact=["items"])


def _zones_differ(outlook: Outlook, categories: list[int]) -> np.ndarray:
    """[items]"""
    differ = np.zeros(len(outlook.prices), bool)
    for items in map(outlook.study.catalogue.items_of, categories):
        shelves = outlook.regular(outlook.study.market.within(items))
        differ[items] = (shelves.available & (np.abs(shelves.price / outlook.prices[items] - 1) > _SAME_PRICE)).any(0)
    return differ


def _changes(outcome: Outcome, has_cost: np.ndarray, level: float) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for number, name in enumerate(MEASURES):
        change = outcome.change[number]
        ends = zip(("", "_lower", "_upper"), (change, *interval(change, outcome.draws[:, number], level)), strict=True)
        columns |= {f"{name}_change{end}": np.where(has_cost | (name != "profit"), one, np.nan) for end, one in ends}
    return columns


def _sums(items: pd.DataFrame, outcome: Outcome, starts: np.ndarray, level: float) -> pd.DataFrame:
    """Over runs of rows. In a category with any cost, an item without one counts at the median margin."""

    def summed(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.asarray(values, float), starts, -1)

    sums, has_cost = Outcome(*map(summed, outcome)), summed(items.cost.notna()) > 0
    units, revenue, profit = sums.totals
    columns = {
        "category": items.category.to_numpy()[starts],
        "prices": summed(np.ones(len(items))).astype(int),
        "changed_prices": summed(items.price != items.old_price).astype(int),
        "raised_prices": summed(items.price > items.old_price).astype(int),
        "average_price_change": safe_divide(summed(outcome.totals[1] * items.price_change), revenue),
        "units": units,
        "revenue": revenue,
        "profit": np.where(has_cost, profit, np.nan),
    }
    return pd.DataFrame(columns | _changes(sums, has_cost, level))
