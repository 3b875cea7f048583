"""The `target` step: the paper's study of targeting."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nf_spark.decisions import two_prices
from nf_spark.decisions.costs import cost_note, costs_of
from nf_spark.decisions.coupons import allocate, coupon_profits, demographic_groups
from nf_spark.decisions.intervals import safe_divide
from nf_spark.decisions.output import track, write_tables
from nf_spark.decisions.study import Study, open_panel, open_priced, round_robin, task_count
from nf_spark.decisions.two_prices import PricePairs
from nf_spark.distributed.sessions import session_if_useful
from nf_spark.distributed.shards import sum_over_shards
from nf_spark.errors import NFSparkError
from nf_spark.estimators.estimator import Estimator
from nf_spark.evaluation.evaluate import by_name
from nf_spark.evaluation.sums import Sums
from nf_spark.evaluation.tables import Tables
from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.shard import BLOCK_CELLS
from nf_spark.settings.decisions import TargetSettings
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.storage import PathLike, staged_folder, write_manifest

log = logging.getLogger(__name__)

# Trips times items times models from which the work takes longer than starting Spark.
_SPARK_THRESHOLD = 1e9
_PROFITS = ["profit", "uniform_profit", "no_coupon_profit"]
_ONLY_A_STUDY = (
    "This is the paper's study, which sends a fixed share of households a coupon whether or not it pays. Its list is "
    "no recommendation: `nf-spark coupons` makes one."
)


@claims_out
def target(
    models: PathLike | Sequence[PathLike],
    panel: PathLike,
    out: PathLike,
    settings: SettingsLike = None,
    *,
    truth: PathLike | None = None,
) -> Tables:
    """The paper's study: give coupons for each category's top item, and check personal prices on test trips.

    The tables named predicted_* score each model's choices by the model `truth`, which is the first unless you name
    one. Those named held_out_* use only what households really bought. send_to is the first model's list. It is no
    recommendation, since it has a fixed share of households even where coupons lose money: `coupons` makes one.
    """
    resolved, opened = load_settings(settings), open_panel(panel)
    given = [models] if isinstance(models, str | os.PathLike) else list(models)
    if not given:
        raise NFSparkError("There is no model to target with.")
    estimators = [open_priced(model, opened) for model in [*given, *([] if truth is None else [truth])]]
    named = by_name(estimators)
    names = {model.path: name for name, model in named.items()}
    truth_name = names[estimators[0 if truth is None else -1].path]
    study, everyone = Study(opened, estimators[0].catalogue), opened.household_table(list(opened.shards)).to_pandas()
    for model in named.values():
        if not model.items.item_id.equals(study.catalogue.items.item_id):
            raise NFSparkError(f"{model.path} and {estimators[0].path} have other items, so they cannot be compared.")
        if model.manifest["panel"]["fingerprint"] != opened.fingerprint:
            log.warning("%s was trained on another panel, so it may have seen these held-out trips.", model.path)
        model.warn_of_unknown(everyone.household_id.to_numpy())
    categories = study.categories(resolved.target.categories, "target.categories")
    demographics = pd.Series(demographic_groups(everyone, resolved.target.demographics), everyone.household_id)
    items = study.items_of(categories)
    costs = costs_of(study, items).set_axis(items).dropna()
    choosers = list(dict.fromkeys(names[model.path] for model in estimators[: len(given)]))
    work = _TargetTask(study, named, choosers, truth_name, costs.cost, demographics, resolved.target)

    log.info("Targeting with %s", ", ".join(choosers))
    with staged_folder(out, "target") as folder:
        with session_if_useful(resolved.spark, 1, opened.sizes["trips"] * len(items) * len(named) > _SPARK_THRESHOLD):
            chunks = round_robin(categories, max(task_count(), -(-len(everyone) * len(categories) // BLOCK_CELLS)))
            total = sum_over_shards(lambda chunk: work(chunks[chunk]), range(len(chunks)))
        tables = _tables(work, total, costs)
        notes = [_ONLY_A_STUDY, cost_note(costs.cost_source), _paying_note(tables["send_to"].predicted_gain)]
        if demographics.nunique() == 1:
            notes.append("The households have no features that differ, so demographic targeting is uniform.")
        if tables["held_out_gains"].empty:
            notes.append("There is no held-out check: no item has two prices above its cost that test trips met.")
        write_tables(folder, tables, exact=("send_to",), sheets=("send_to",))
        facts = {"models": choosers, "truth": truth_name, "panel": opened.fingerprint, "target": dict(resolved.target)}
        write_manifest(folder, "target", **facts, notes=notes)
        for name in choosers:
            metrics, chosen = _metrics(tables, name), {"target": dict(resolved.target) | {"truth": truth_name}}
            track(resolved.tracking, "target", named[name], opened, metrics, folder, facts=chosen, of_model=True)
    return tables


@dataclass(frozen=True)
class _TargetTask:
    """Households are ranked against each other, so a task takes some categories and goes through all the groups."""

    study: Study
    models: dict[str, Estimator]
    choosers: list[str]
    truth: str
    cost: pd.Series
    demographics: pd.Series
    settings: TargetSettings

    def __call__(self, categories: list[int]) -> Sums:
        study, sums, ids = self.study, Sums(), []
        costs = {one: self.cost.reindex(study.items_of([one]), fill_value=0.0).to_numpy() for one in categories}
        pairs = {one: PricePairs.of(study, one, costs[one]) for one in categories}
        # Prices are assigned on a day whose week has no effect of its own, or whose history has no test purchase.
        purchases, day = self._training_purchases(), study.first_test_day or int(study.panel.days.day.max()) + 7
        top = {one: int(purchases[study.catalogue.items_of(one)].argmax()) for one in categories}
        for number in range(len(study.groups)):
            group = study.read_group(number)
            split, weights = group.shard.trips.split, two_prices.resampling_weights(number, len(group.ids))
            demands = {name: group.demands(model) for name, model in self.models.items()}
            ids.append(group.ids)
            for one in categories:
                trips, bought = group.trips(one), (group.bought(one).sum(1) > 0) & (split == TRAIN)
                observed = pairs[one].observed(group, one, trips)
                sums.add(("purchases", one), [np.bincount(trips.row, bought)])
                for name, demand in ((name, of(one)) for name, of in demands.items()):
                    profits = coupon_profits(demand, trips, costs[one], top[one], self.settings.discount)
                    sums.add(("profits", one, name), [profits])
                    if name in self.choosers:
                        predicted = pairs[one].predicted(demand, group, day)
                        sums.add(("prices", one, name), Sums(two_prices.cell_sums(predicted, observed, weights)))
        found = Sums()
        for one in categories:
            if purchases[study.catalogue.items_of(one)].any():
                found |= self._coupons(sums, np.concatenate(ids), one, study.catalogue.starts[one] + top[one])
            tested = study.catalogue.items.item_id.to_numpy()[study.catalogue.starts[one] + pairs[one].tested]
            for name in self.choosers:
                rows, totals = two_prices.compare(tested, pairs[one].prices, **sums["prices", one, name])
                found["held_out", one, name] = [(name, *row) for row in rows]
                found.add(("overall", name), totals)
        return found

    def _training_purchases(self) -> np.ndarray:
        panel, purchases = self.study.panel, np.zeros(len(self.study.catalogue.items))
        purchases[self.study.item_number] = sum(map(panel.training_purchases, panel.shards))
        return purchases

    def _coupons(self, sums: Sums, ids: np.ndarray, category: int, item: int) -> Sums:
        # In order of id, so that ties are broken the same way however the panel is sharded.
        order, label = np.argsort(ids), self.study.catalogue.items[["category", "item_id"]].iloc[item].to_dict()
        profits = {name: np.hstack(sums["profits", category, name])[:, order] for name in self.models}
        groups = {
            "individual": np.arange(len(ids)),
            "demographic": self.demographics[ids[order]].to_numpy(),
            "behavioural": np.hstack(sums["purchases", category])[order],
        }
        coupons, rows = max(round(self.settings.share * len(ids)), 1), []
        without, true_gain = profits[self.truth][0].sum(), np.diff(profits[self.truth], axis=0)[0]
        for name in self.choosers:
            gain, uniform = np.diff(profits[name], axis=0)[0], without + true_gain.mean() * coupons
            for strategy, group in groups.items():
                earned = without + allocate(gain, group, coupons) @ true_gain, uniform, without
                keys = {"model": name, "truth": self.truth, **label, "item": item, "strategy": strategy}
                rows.append(keys | dict(zip(_PROFITS, earned, strict=True)))
        gain = np.diff(profits[self.choosers[0]], axis=0)[0]
        best = np.argsort(-gain, kind="stable")[:coupons]
        listed = {"household_id": ids[order][best], "rank": np.arange(coupons) + 1, "predicted_gain": gain[best]}
        return Sums({("coupons", category): rows, ("send_to", category): pd.DataFrame(label | listed)})


def _tables(work: _TargetTask, total: Sums, costs: pd.DataFrame) -> Tables:
    def parts(kind: str) -> list:
        return [total[key] for key in sorted(key for key in total if key[0] == kind)]

    def with_gain(table: pd.DataFrame) -> pd.DataFrame:
        uniform = table.uniform_profit.to_numpy()
        return table.assign(gain=safe_divide(table.profit.to_numpy() - uniform, np.abs(uniform)))

    if not parts("coupons"):
        raise NFSparkError("No training trip bought in these categories, so they have no top item to discount.")
    by_category = pd.DataFrame([row for rows in parts("coupons") for row in rows])
    by_category.insert(4, "cost_source", by_category.pop("item").map(costs.cost_source))
    summed = by_category.groupby(["model", "truth", "strategy"], sort=False, as_index=False)[_PROFITS].sum()
    by_item = pd.DataFrame([row for rows in parts("held_out") for row in rows], columns=two_prices.BY_ITEM)
    return {
        "predicted_gains": with_gain(summed),
        "predicted_by_category": with_gain(by_category),
        "held_out_gains": two_prices.overall_table({name: total["overall", name] for name in work.choosers}),
        "held_out_by_item": by_item,
        "costs": work.study.labels(costs.index.to_numpy()).join(costs.reset_index(drop=True)),
        "send_to": pd.concat(parts("send_to"), ignore_index=True),
    }


def _paying_note(gain: pd.Series) -> str:
    """The study sends a fixed share, even where a coupon is predicted to cost more than it brings."""
    return (
        f"{(gain > 0).sum():,} of the {len(gain):,} coupons on the list are predicted to earn more than no coupon, "
        f"by {gain[gain > 0].sum():,.2f} in all over the panel's trips."
    )


def _metrics(tables: Tables, name: str) -> dict[str, float]:
    predicted, held_out = (tables[one][tables[one].model == name] for one in ("predicted_gains", "held_out_gains"))
    metrics = {f"target/predicted_gain/{row.strategy}": row.gain for row in predicted.itertuples()}
    for row in held_out.itertuples():
        # Any sensible single price beats the other price too, so only the gain over the best one is due to targeting.
        metrics["target/held_out_gain"] = row.gain_over_one_price
        metrics["target/held_out_gain_se"] = row.gain_over_one_price_se
        metrics["target/held_out_gain_over_other_price"] = row.gain
    return metrics
