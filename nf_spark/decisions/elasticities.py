"""The `elasticities` step."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nf_spark.decisions import elasticity_tables as tabulate
from nf_spark.decisions.intervals import safe_divide, sample_of
from nf_spark.decisions.output import described, track, write_tables
from nf_spark.decisions.rivals import Rivals
from nf_spark.decisions.study import HouseholdGroup, Study, add_by_household, open_panel, open_priced
from nf_spark.decisions.terciles import tercile_sums, tercile_table
from nf_spark.distributed.sessions import session_if_useful
from nf_spark.errors import NFSparkError
from nf_spark.estimators.demand import CrossTerms, Demand, WeightedTrips
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.frames import ids_as_text
from nf_spark.evaluation.sums import Sums
from nf_spark.evaluation.tables import Tables
from nf_spark.progress import counted
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.storage import PathLike, Place, staged_folder, write_manifest
from nf_spark.storage.parquet import parquet_writer

log = logging.getLogger(__name__)

# Trips times items from which the work takes longer than starting Spark.
_SPARK_THRESHOLD = 5e8
_TRIPS_PER_PRODUCT = 512
_BY_HOUSEHOLD = pa.schema(
    {
        "household_id": pa.string(),
        "item_id": pa.string(),
        "elasticity": pa.float64(),
        "units": pa.float64(),
        "known_household": pa.bool_(),
    }
)


@claims_out
def elasticities(
    model: PathLike,
    panel: PathLike,
    out: PathLike,
    settings: SettingsLike = None,
    *,
    households: Iterable[object] | str | int = (),
) -> Tables:
    """Own- and cross-price elasticities and diversion ratios, through both stages, over all of the panel's trips.

    With q(j) the expected units of item j, summed over trips, and every price of item k scaled together:

        elasticity(j, k) = d log q(j) / d log price(k)          diversion(k to j) = -d q(j) / d q(k)

    A model that tells a temporary cut from a regular price also gives cut_elasticity, with the regular price fixed.

    Every household's own-price elasticities are written to `out`/households.parquet. The named `households` also get
    their cross-price ones, in the table household_cross.
    """
    resolved, opened = load_settings(settings), open_panel(panel)
    estimator = open_priced(model, opened)
    study, named = Study(opened, estimator.catalogue), ids_as_text(households, "households")
    categories = study.categories(resolved.elasticities.categories, "elasticities.categories")
    everyone = opened.household_table(list(opened.shards))["household_id"].to_numpy()
    if unknown := sorted(set(named) - set(everyone)):
        raise NFSparkError(f"The panel has no household '{unknown[0]}', and so no trips to take elasticities on.")
    estimator.warn_of_unknown(everyone)
    log.info("Elasticities of %s", estimator.path.name)
    long_work = opened.sizes["trips"] * len(study.items_of(categories)) > _SPARK_THRESHOLD
    with staged_folder(out, "elasticities") as folder:
        (folder / "households.parquet").mkdir()
        with session_if_useful(resolved.spark, 1, long_work):
            rivals = Rivals.of(study, categories, resolved.elasticities)
            draws = resolved.intervals.draws
            work = _ElasticityTask(study, estimator, rivals, named, draws, folder / "households.parquet")
            total = study.map_reduce(work, categories)
        tables = tabulate.build(study, estimator, rivals, categories, total, resolved.intervals.level)
        tables["terciles"] = tercile_table(total["terciles",])
        if len(named):
            tables["household_cross"] = tabulate.household_cross(rivals, total)
        write_tables(folder, tables, exact=("own", "cross", "categories", "household_cross"), sheets=("own",))
        facts = {"panel": opened.fingerprint, "intervals": dict(resolved.intervals)}
        write_manifest(folder, "elasticities", **described(estimator), **facts)
        summary = {f"elasticities/{name}": float(value) for name, value in tables["summary"].iloc[0].items()}
        track(resolved.tracking, "elasticities", estimator, opened, summary, folder, of_model=True)
    return tables


@dataclass(frozen=True)
class _ElasticityTask:
    """Computes the sums of one group of households. `elasticity_tables.build` says what they are."""

    study: Study
    model: Estimator
    rivals: Rivals
    named: np.ndarray
    draws: int
    folder: Place

    def __call__(self, group_number: int, categories: list[int]) -> Sums:
        group, sums = self.study.read_group(group_number), Sums()
        demands, known, pooled = group.demands(self.model), self.model.knows(group.ids), self.model.pooled
        path = self.folder / f"part-{group_number:05d}-{categories[0]:06d}.parquet"
        with parquet_writer(path, _BY_HOUSEHOLD) as writer:
            for category in counted(categories):
                items, demand = self.study.catalogue.items_of(category), demands(category)
                trips = group.trips(category)
                totals, before_test = self._totals(demand, trips, len(group.ids), self.rivals.candidates(category))
                units, own, cross, lost, own_cut = totals
                elasticity, faced = safe_divide(own, units), units > 0
                available = trips.shelves.available
                found = {
                    "units": units.sum(0),
                    "own": own.sum(0),
                    "cross": cross,
                    "lost": lost,
                    "own_cut": own_cut,
                    "offered": np.bincount(trips.shelf) @ np.column_stack([available, available.any(1)]),
                    "moments": np.stack([faced, elasticity, elasticity**2]).sum(1),
                    "draws": self._draws(demand, trips),
                }
                sums |= {(name, category): values for name, values in found.items()}
                sums.add(("histogram",), tabulate.histogram(elasticity[faced & ~pooled[items]]))
                ranking = safe_divide(before_test.own, before_test.units)
                sums.add(("terciles",), tercile_sums(group, category, trips, demand, ranking, ~pooled[items]))
                sums |= self._named(group, category, demand, trips)
                row, item = np.nonzero(faced)
                ids = pa.array(group.ids).take(row), pa.array(self.model.items.item_id[items]).take(item)
                writer.write_table(pa.table([*ids, elasticity[faced], units[faced], known[row]], _BY_HOUSEHOLD))
        return sums

    def _totals(
        self, demand: Demand, trips: WeightedTrips, households: int, candidates: np.ndarray
    ) -> tuple["_Totals", "_Totals"]:
        """Over all trips, and over those whose history has no test purchase."""
        over = partial(_Totals.of, demand, households=households, candidates=candidates)
        if (first := self.study.first_test_day) is None:
            return (totals := over(trips)), totals
        early, late = over(trips.take(trips.day < first)), over(trips.take(trips.day >= first))
        return _Totals(*map(np.add, early, late)), early

    def _draws(self, demand: Demand, trips: WeightedTrips) -> np.ndarray:
        """[draws, 3, items] Units, and their derivatives in the item's own log price: of any kind, and of a cut."""
        weight, sums = sample_of(trips, trips.shelves.available), np.zeros((self.draws, 3, trips.shelves.width))
        sample = replace(trips, weight=weight).take(weight > 0)
        blocks = [sample.take(span) for span in sample.spans()]
        for total, drawn in zip(sums, demand.draws(self.draws), strict=True):
            for block in blocks:
                response = drawn.response(block)
                total[:2] += block.weight @ response.units, block.weight @ response.own
                if response.own_cut is not None:
                    total[2] += block.weight @ response.own_cut
        return sums

    def _named(self, group: HouseholdGroup, category: int, demand: Demand, trips: WeightedTrips) -> Sums:
        sums = Sums()
        for row in np.flatnonzero(np.isin(group.ids, self.named)):
            response = demand.response(trips.take(trips.row == row))
            cross = response.cross.columns(self.rivals.candidates(category))
            sums["household", group.ids[row], category] = response.units.sum(0), response.own.sum(0), cross
        return sums


class _Totals(NamedTuple):
    """A `Response`, with `units` and `own` summed to [households, items], and `own_cut` to [items].

    `cross` has only the columns of the candidates, and `lost` [items] the sums of its whole rows.
    """

    units: np.ndarray
    own: np.ndarray
    cross: np.ndarray
    lost: np.ndarray
    own_cut: np.ndarray

    @staticmethod
    def of(demand: Demand, trips: WeightedTrips, households: int, candidates: np.ndarray) -> "_Totals":
        width = trips.shelves.width
        (units, own), (lost, own_cut) = np.zeros((2, households, width)), np.zeros((2, width))
        cross, waiting = np.zeros((width, len(candidates))), CrossTerms(np.zeros(width))
        for span in (spans := list(trips.spans())):
            response = demand.response(block := trips.take(span))
            add_by_household(units, block.row, response.units)
            add_by_household(own, block.row, response.own)
            lost += response.cross.row_sums()
            if response.own_cut is not None:
                own_cut += response.own_cut.sum(0)
            # A wide category's blocks have too few trips for an efficient product.
            waiting += response.cross
            if len(waiting.factors) * len(block) >= _TRIPS_PER_PRODUCT or span == spans[-1]:
                cross += waiting.columns(candidates)
                waiting = CrossTerms(np.zeros(width))
        return _Totals(units, own, cross, lost, own_cut)
