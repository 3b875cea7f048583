"""One trial: fitting one stage with one point of the grid, and scoring it on validation trips."""

import hashlib
import json
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nf_spark.distributed.launch import launch
from nf_spark.distributed.shards import sum_over_shards
from nf_spark.errors import DivergedError
from nf_spark.estimators.design import Design
from nf_spark.estimators.estimator import Estimator
from nf_spark.evaluation.events import EVENTS, find_events
from nf_spark.evaluation.fit import MEASURES, bernoulli_scores, fit_by_trip, line_shares
from nf_spark.model.fitted import ItemChoice, NestedFactorization
from nf_spark.panel.calendar import VALIDATION
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Trips, spans
from nf_spark.settings.schema import Settings
from nf_spark.settings.stored import VERSION_1, later_choices
from nf_spark.storage import Place, staged_folder
from nf_spark.training.curves import engine_in, read_records
from nf_spark.training.records import mark_model
from nf_spark.training.worker import Job

# For each stage, the names in MLflow of the score that selects, and of the ordinary fit beside it.
CRITERIA = {
    "item": ("validation/own_price_item_ll", "validation/item_ll"),
    "category": ("validation/own_price_ll", "validation/total_ll"),
}


@dataclass(frozen=True, eq=False)
class Trial:
    """`point` holds the values from the grid, which `settings` and `design` already include.

    A trial of the category stage builds on the trial `after`. Models go into `folder`, under the trial's key.
    """

    stage: str
    point: dict[str, Any]
    settings: Settings
    design: Design
    panel: Panel
    folder: Place
    after: "Trial | None" = None

    @property
    def key(self) -> str:
        """The same for any two trials that would give the same result, such as with and without absent features."""
        model, train = self.settings.model, self.settings.train
        features = ("household_features", "features")
        encodings = [self.design.encodings[f"{self.stage}.{name}"] for name in features]
        facts = [
            self.panel.fingerprint,
            self.after and self.after.key,
            getattr(model, self.stage).model_dump(include=VERSION_1["model"][self.stage].keys() - features),
            encodings,
            [model.batch_trips, train.seed, train.max_passes, train.check_every, train.patience],
            self.settings.evaluate.min_price_change,
        ]
        # Other settings count only where they depart from version 1, so that a stored search keeps its keys.
        engine = train.model_dump(include={"kernels", "sampled_items", "sampled_categories"})
        chosen = {key: value for key, value in engine.items() if value != VERSION_1["train"][key]}
        unread = tuple(f"model.{name}." for name in (*CRITERIA, "logit", "hpf", "counting") if name != self.stage)
        unread += ("model.quantities",) if self.stage == "item" else ()
        chosen |= {key: value for key, value in later_choices(self.settings).items() if not key.startswith(unread)}
        chosen |= {"extra_terms": self.design.extra_terms} if self.design.extra_terms else {}
        if chosen:
            facts.append(chosen)
        return f"{self.stage}-{hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:12]}"

    @property
    def name(self) -> str:
        return " ".join([self.stage, *(f"{key}={value}" for key, value in self.point.items())])

    @property
    def model(self) -> Place:
        return self.folder / self.key


def run_trial(trial: Trial) -> dict[str, Any]:
    """Fit and store the trial's model, and return its result as plain data. Divergence is a result too."""
    panel, settings, started, items_only = trial.panel, trial.settings, time.monotonic(), trial.after is None
    try:
        with staged_folder(trial.model, "model", lock=False) as folder:
            before = ItemChoice(trial.after.model) if trial.after else None
            job = replace(Job.of(panel, trial.design, settings, folder), items_only=items_only, fitted_items=before)
            launch(job, settings.train, settings.spark, folder, step_purchases=job.step_purchases)
            mark_model(folder, panel, settings, "item-stage" if items_only else settings.model.estimator, None)
    except DivergedError as error:
        return {"status": "diverged", "reason": str(error), "curves": []}
    model = (ItemChoice if items_only else NestedFactorization)(trial.model)
    score = partial(_validate, model, panel, settings.evaluate.min_price_change, items_only)
    own_price, events, fit, purchases = sum_over_shards(score, list(panel.shards)).tolist()
    if not np.isfinite(own_price + fit):
        return {"status": "diverged", "reason": "Its validation score is NaN or infinite.", "curves": []}
    scores = {"own_price_ll": own_price / events, "fit_ll": fit / purchases, "seconds": time.monotonic() - started}
    return {"status": "finished", **scores, "engine": engine_in(trial.model), "curves": read_records(trial.model)}


def _validate(model: Estimator, panel: Panel, min_change: float, given_purchase: bool, number: int) -> np.ndarray:
    """The log-likelihood of own-price events and their number, and the ordinary one and the number of purchases.

    With `given_purchase`, both are of the choice of item, on the trips that buy in its category.
    """
    shard, sums = panel.read_shards([number]), np.zeros(4)
    held_out = shard.trips.in_split(VALIDATION)
    for rows, found in model.blocks(shard.ids_of(held_out), held_out.day, held_out.zone, panel.market):
        trips = held_out.take(rows)
        counted = own_price_events(panel, trips, min_change, given_purchase)
        scores = bernoulli_scores(found.item, trips, line_shares(trips, panel.catalogue))[counted]
        fit = fit_by_trip(trips, found, panel.catalogue)[MEASURES.index("item_ll" if given_purchase else "total_ll")]
        sums += scores.sum(), len(scores), fit.sum(), len(trips.item)
    return sums


def own_price_events(panel: Panel, trips: Trips, min_change: float, given_purchase: bool) -> np.ndarray:
    """[trips, items] The cells that `evaluate` counts as own-price events."""
    side, catalogue = panel.calendar.place_in_week(trips.day), panel.catalogue
    weeks, week = replace(trips, day=trips.day - side).shelves()
    counted = find_events(panel, weeks[0], weeks[1], min_change)[EVENTS.index("own_price"), week] & (side <= 1)[:, None]
    if given_purchase:
        bought = np.zeros_like(counted)
        bought[trips.buyer, trips.item] = True
        counted &= catalogue.any_in_category(bought)[:, catalogue.category_of]
    return counted


def has_events(panel: Panel, min_change: float) -> bool:
    """Whether any validation purchase is in a category with an own-price event, so that trials can be told apart."""
    return sum_over_shards(partial(_shard_has_events, panel, min_change), list(panel.shards)) > 0


def _shard_has_events(panel: Panel, min_change: float, number: int) -> bool:
    trips = panel.read_shards([number]).trips.in_split(VALIDATION)
    blocks = (trips.take(rows) for rows in spans(len(trips), len(panel.items)))
    return any(own_price_events(panel, block, min_change, given_purchase=True).any() for block in blocks)
