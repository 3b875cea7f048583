"""`recommend`: what each household is likeliest to buy."""

import datetime
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from nf_spark.decisions.ranking import best, check_top, open_stored, usual_day
from nf_spark.decisions.study import Study, open_panel
from nf_spark.errors import NFSparkError, suggest
from nf_spark.estimators.folder import StoredEstimator, flattened, owners
from nf_spark.estimators.frames import day_number, ids_as_text
from nf_spark.estimators.promotion_columns import warn_of_unmatched
from nf_spark.estimators.situation import Situation
from nf_spark.estimators.top_items import Search, is_screened
from nf_spark.panel.calendar import STORED_SPLITS
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Trips, spans
from nf_spark.progress import counted
from nf_spark.storage import PathLike

Ids = Iterable[object] | str | int
# The estimators that store what each household bought, and where.
_PURCHASES = {"nested-factorization": "item.bought", "counting": "counting.bought"}


def recommend(
    model: PathLike,
    panel: PathLike | None = None,
    households: Ids | None = None,
    *,
    top: int = 10,
    never_bought: bool = False,
    date: datetime.date | str | None = None,
    zone: str | int | None = None,
    category: Ids | None = None,
    exact: bool = False,
) -> pd.DataFrame:
    """Each household's `top` items: household_id, rank, item_id, category, any name, probability and known_household.

    The probability is that of buying the item on a trip that faces the panel's shelf on `date`, by default its last
    day or, with a purchase history, the day after; and in `zone`, by default the household's usual one. Without a
    panel, every item is on offer at its usual price.
    `households` defaults to all that the model knows. `never_bought` leaves out what the household bought in any
    split of the panel, and any purchases that the model stores. A model of quantities also gives the expected units.
    Among 50,000 items or more, unlikely categories are skipped unless `exact`.
    """
    check_top(top)
    opened = open_stored(model)
    study = None if panel is None else _study(opened, panel)
    ids = opened.households.ids.to_numpy() if households is None else pd.unique(ids_as_text(households, "households"))
    wanted, day, named_zone = _in_categories(opened, category), _day(date, opened, study), _zone(zone, study)
    opened.warn_of_unknown(ids)
    zones = _usual_zones(opened, study, pd.Index(ids)) if named_zone is None else np.full(len(ids), named_zone)
    bought = _bought(opened, study, pd.Index(ids)) if never_bought else sparse.csr_array((len(ids), len(wanted)))
    labels, everything = _labels(opened, study), slice(0, len(wanted))

    def facing(rows: np.ndarray, items: slice) -> Situation:
        return _situation(opened, study, ids[rows], day, zones[rows], items)

    def allowed(rows: np.ndarray, items: slice, situation: Situation) -> np.ndarray:
        return situation.available & wanted[items] & (bought[rows][:, items].toarray() == 0 if never_bought else True)

    _require_offers(study, day, zones)
    if len(ids) and is_screened(opened, int(wanted.sum()), exact):
        search = Search(opened, facing, allowed, opened.catalogue.any_in_category(wanted), min(top, len(wanted)))
        row, place = np.nonzero((leaders := search.top(len(ids))).probability >= 0)
        rank, (item, _, probability, units) = place + 1, (values[row, place] for values in leaders)
    else:
        none = np.zeros(0, int)
        parts = [(none, none, none, np.zeros(0), np.zeros(0))]
        for rows in counted([np.arange(*span.indices(len(ids))) for span in spans(len(ids), len(wanted))]):
            found = opened.probabilities_of_anyone(situation := facing(rows, everything))
            row, rank, item = best(found.item, allowed(rows, everything, situation), top)
            parts.append((rows[row], rank, item, found.item[row, item], found.units[row, item]))
        row, rank, item, probability, units = map(np.concatenate, zip(*parts, strict=True))
    table = pd.DataFrame({"household_id": ids[row], "rank": rank}).join(labels.iloc[item].reset_index(drop=True))
    scores = {"probability": probability} | ({"units": units} if opened.has_quantities else {})
    return table.assign(**scores, known_household=opened.knows(ids)[row])


def _study(model: StoredEstimator, panel: PathLike) -> Study:
    study = Study(open_panel(panel), model.catalogue)
    if (lacking := study.item_number < 0).any():
        raise NFSparkError(
            f"The model {model.path} was trained on other items than the panel {study.panel.path} has: it lacks the "
            f"item '{study.panel.items.item_id[lacking].iloc[0]}'. Train on this panel, or use add_items."
        )
    warn_of_unmatched(model, study.panel)
    return study


def _labels(model: StoredEstimator, study: Study | None) -> pd.DataFrame:
    if study is None:
        return model.items[model.items.columns.intersection(["item_id", "category", "name"])]
    return study.labels(np.arange(len(model.items)))


def _in_categories(model: StoredEstimator, category: Ids | None) -> np.ndarray:
    """[items]"""
    known = model.catalogue.categories.category.tolist()
    names = known if category is None else ids_as_text(category, "category").tolist()
    if unknown := sorted(set(names) - set(known)):
        raise NFSparkError(f"There is no category '{unknown[0]}'. {suggest(unknown[0], known)}")
    return model.items.category.isin(names).to_numpy()


def _day(date: datetime.date | str | None, model: StoredEstimator, study: Study | None) -> int:
    if date is None:
        return usual_day(model) if study is None else int(study.panel.days.day.max()) + model.has_history
    return day_number(date, "date")


def _zone(zone: str | int | None, study: Study | None) -> int | None:
    if zone is None:
        return None
    if study is None:
        raise NFSparkError("A zone's prices and stock are in the panel. Pass the panel, or leave zone out.")
    names, zones = ids_as_text(zone, "zone"), study.panel.zones
    if len(names) != 1:
        raise NFSparkError("zone must be one zone. Leave it out to take each household's usual one.")
    if names[0] not in zones:
        raise NFSparkError(f"The panel has no zone '{names[0]}'. {suggest(names[0], zones)}")
    return zones.index(names[0])


def _situation(
    model: StoredEstimator, study: Study | None, ids: np.ndarray, day: int, zone: np.ndarray, items: slice
) -> Situation:
    """A trip for each household. `zone` holds the panel's zone numbers, or without a panel the model's, or -1."""
    if study is None:
        price, names = model.design.reference.price[items], np.array([*model.design.zones, ""], object)
        return replace(Situation.on_one_shelf(ids, day, price, price > 0), zone=names[zone])
    return Situation.in_market(study.market.within(items), ids, np.full(len(ids), day), zone)


def _require_offers(study: Study | None, day: int, zones: np.ndarray) -> None:
    if not study:
        return
    for zone in np.unique(zones)[:, None]:
        if not study.market.shelves(zone, np.array([day]))[1].any():
            raise NFSparkError(
                f"The panel has nothing on offer on {np.datetime64(day, 'D')} in the zone "
                f"'{study.market.zone_names(zone)[0]}'. Choose another date or zone."
            )


def _stored_zones(model: StoredEstimator, ids: pd.Index) -> np.ndarray:
    """[households] The number, among the model's zones, of the one in which it made most training trips, or -1."""
    zone = np.full(len(ids), -1)
    for row, table in _stored(model, ids, "item.zone"):
        zone[row] = np.where(table["item.trips"].to_numpy() > 0, table["item.zone"].to_numpy(), -1)
    return zone


def _usual_zones(model: StoredEstimator, study: Study | None, ids: pd.Index) -> np.ndarray:
    """[households] The commonest zone of its trips in the panel; else the one in the model; else the busiest."""
    if study is None:
        return _stored_zones(model, ids)
    panel = study.panel
    if len(panel.zones) == 1:
        return np.zeros(len(ids), int)
    busiest = panel.days.groupby("zone")[list(STORED_SPLITS)].sum().sum(axis=1).idxmax()
    stored = np.append(pd.Index(panel.zones).get_indexer(model.design.zones), -1)[_stored_zones(model, ids)]
    zone = np.where(stored >= 0, stored, busiest)
    for row, trips in _trips(panel, ids):
        visits = np.zeros((len(row), len(panel.zones)), int)
        np.add.at(visits, (trips.household, trips.zone), 1)
        zone[row] = np.where(visits.any(1), visits.argmax(1), zone[row])
    return zone


def _bought(model: StoredEstimator, study: Study | None, ids: pd.Index) -> sparse.csr_array:
    """[households, items] Whether the model or the panel records a purchase."""
    estimator, cells, missed = model.manifest["estimator"], [np.zeros((2, 0), int)], model.knows(ids.to_numpy())
    if column := _PURCHASES.get(estimator):
        for row, table in _stored(model, ids, column):
            cells.append(np.stack([row[owners(table, column)], flattened(table, column)]))
            missed[row] = False
    if study is not None:
        for row, trips in _trips(study.panel, ids):
            cells.append(np.stack([row[trips.household[trips.buyer]], study.item_number[trips.item]]))
            missed[row] = False
    if missed.any():
        raise NFSparkError(
            f"The {estimator} model does not store purchases, so never_bought needs a panel that holds those of the "
            f"household '{ids[missed][0]}'."
        )
    row, item = np.hstack(cells)
    return sparse.csr_array((np.ones(len(row), bool), (row, item)), (len(ids), len(model.items)))


def _stored(model: StoredEstimator, ids: pd.Index, column: str) -> Iterator[tuple[np.ndarray, pa.Table]]:
    """Indices in `ids` and the model's rows of those households, from each file that has the column."""
    for shard in model.manifest["shards"]:
        row = ids.get_indexer(model.households.read(shard, ["household_id"])["household_id"].to_numpy())
        if (row >= 0).any() and column in (table := model.households.read(shard)).column_names:
            yield row[row >= 0], table.filter(row >= 0)


def _trips(panel: Panel, ids: pd.Index) -> Iterator[tuple[np.ndarray, Trips]]:
    """Indices in `ids` and the trips of those households, shard by shard."""
    for shard in panel.shards:
        row = ids.get_indexer(panel.household_table([shard])["household_id"].to_numpy())
        if (row >= 0).any():
            yield row[row >= 0], panel.read_shards([shard]).take(np.flatnonzero(row >= 0)).trips
