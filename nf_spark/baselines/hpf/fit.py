"""Fitting HPF. As in the main model, households stay on their worker and only the items' sums are exchanged."""

from dataclasses import dataclass

import numpy as np
import torch

from nf_spark.baselines.hpf.factors import Counts, Factors, allocation_weights, observables, products_at
from nf_spark.baselines.hpf.fitted import Rates
from nf_spark.distributed.group import Group
from nf_spark.estimators.design import Design
from nf_spark.estimators.features import encode
from nf_spark.estimators.folder import write_household_file, write_shared
from nf_spark.panel.calendar import TRAIN, VALIDATION
from nf_spark.panel.read import Panel
from nf_spark.settings.model import TrainSettings
from nf_spark.storage import Place
from nf_spark.training.curves import Curves
from nf_spark.training.stopping import Plateaus

# Factors start nearly equal, and the score plateaus until that symmetry is broken.
_WARM_UP_PASSES = 15


@dataclass(frozen=True)
class HPFJob:
    """What the driver sends to every worker. `shards` is indexed by rank."""

    panel: Panel
    design: Design
    shards: list[list[int]]
    settings: TrainSettings
    folder: Place

    def __call__(self, group: Group) -> None:
        panel, settings, shards = self.panel, self.settings, self.shards[group.rank]
        shard = panel.read_shards(shards)
        train, held_out = (
            Counts(shard, split, panel.catalogue.category_of, panel.market) for split in (TRAIN, VALIDATION)
        )
        # The priors suit rates per household, so the unit of exposure is the average household's trips.
        unit = panel.total("train_trips") / panel.total("households")
        prior_shape, validated = self.design.settings.hpf.prior_shape, bool(panel.total("validation_purchases"))

        def all_reduce(values: np.ndarray) -> np.ndarray:
            return group.sum(torch.tensor(values, device=group.device)).cpu().numpy()

        def score(counts: Counts, households: Factors, items: Factors) -> float:
            """The Poisson log-likelihood per purchase, up to a constant."""
            left, right = households.mean() / unit, items.mean()
            at_purchases = counts.purchases.data @ np.log(products_at(counts.purchases, left, right))
            expected = (left * counts.exposure.of_households(right)).sum()
            total, purchases = all_reduce(np.array([at_purchases - expected, counts.purchases.sum()]))
            return float(total / purchases)

        shopped = shard.training_visits(len(panel.zones)).sum(1) > 0
        households, items = self._start(observables(encode(shard.households, self._encoding("household_features"))))
        best, best_pass, plateaus = (households, items), 0, Plateaus(settings.patience or 2)
        curves = Curves(self.folder, group.rank)
        for done in range(1, settings.max_passes + 1):
            left, right = households.geometric_mean(), items.geometric_mean()
            weights = allocation_weights(train.purchases, left, right)
            exposure = train.exposure.of_households(items.mean()) / unit
            households = households.updated(left * (weights @ right), exposure, prior_shape)
            sums = right * (weights.T @ left), train.exposure.of_items(households.mean()) / unit
            allocated, exposure = all_reduce(np.stack(sums))
            items = items.updated(allocated, exposure, prior_shape)
            if (done % settings.check_every or done < _WARM_UP_PASSES) and done < settings.max_passes:
                continue
            # A row without exposure stays at the prior, far above any real rate. It gets the others' mean instead.
            totals = all_reduce(np.append(shopped @ (households.shape / households.rate), shopped.sum()))
            fitted = households.with_means(~shopped, totals[:-1] / totals[-1]), self._with_new_items(items)
            found = score(held_out if validated else train, *fitted)
            if plateaus.observe(found):
                best, best_pass = fitted, done
            last = plateaus.finished or done == settings.max_passes
            record = {"stage": "hpf", "pass": done, "elbo": None, "validation": found if validated else None}
            curves.add(record | {"best_pass": best_pass, "last": last})
            if last:
                break

        households, items = best
        self._write_households(shards, households)
        if group.rank == 0:
            tensors = {"hpf.shape": items.shape, "hpf.rate": items.rate, "hpf.trips_per_unit": np.array([unit])}
            write_shared(self.folder, self.design, tensors)

    def _with_new_items(self, items: Factors) -> Factors:
        """An item that no training trip could buy gets its category's mean factors, or else the overall mean."""
        catalogue, offered = self.panel.catalogue, self.design.reference.item_offered.sum(0) > 0
        means, peers = (items.shape / items.rate).T * offered, catalogue.by_category(offered.astype(int))
        overall = means.sum(1, keepdims=True) / offered.sum()
        typical = np.where(peers > 0, catalogue.by_category(means) / peers.clip(min=1), overall)
        return items.with_means(~offered, typical.T[catalogue.category_of])

    def _encoding(self, name: str) -> list[dict[str, object]]:
        return self.design.encodings[f"hpf.{name}"]

    def _start(self, demographics: np.ndarray) -> tuple[Factors, Factors]:
        """Only the items start at random, so the fit is the same however the households are sharded."""
        panel, factors = self.panel, self.design.settings.hpf.factors
        features = observables(encode(panel.items, self._encoding("features")))
        per_pair = panel.total("train_purchases") / panel.total("households") / len(panel.items)
        rate = (factors / per_pair) ** 0.5
        own = np.ones((len(demographics), features.shape[1] + factors))
        shared = np.random.default_rng(self.settings.seed).uniform(
            0.5, 1.5, (len(features), factors + demographics.shape[1])
        )
        return (
            Factors(own, rate * own, demographics, known_first=False),
            Factors(shared, np.full_like(shared, rate), features, known_first=True),
        )

    def _write_households(self, shards: list[int], households: Factors) -> None:
        start = 0
        for number in shards:
            ids = self.panel.household_table([number])["household_id"]
            own = households.take(np.arange(start, start := start + len(ids)))
            write_household_file(self.folder, number, Rates.rows(ids, own))
