"""New households' posteriors in Nested Factorization: the ELBO's ascent, with the shared terms held still."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow as pa
import torch
from torch import Tensor

from nf_spark.errors import DivergedError
from nf_spark.model.category_stage import CategoryStage
from nf_spark.model.elbo import block_gradient
from nf_spark.model.fitted import NestedFactorization
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.stage import Exposed, Households, Stage
from nf_spark.model.store import fill_stage, household_columns, read_households
from nf_spark.model.variational import Gaussians, Terms
from nf_spark.newcomers.receipts import Newcomers
from nf_spark.training.loop import HOUSEHOLD_MOMENTUM
from nf_spark.training.torch.adam import Adam

# Chosen on validation trips.
_STEPS, _STEP_SIZE = 160, 0.1
_PEERS = 2000
# Trained means are shrunk, so they spread less than tastes do. Their covariance is widened by this.
_WIDENING = 3.0


class HouseholdFit:
    """Gives new households' rows of the model."""

    def __init__(self, model: NestedFactorization) -> None:
        cpu, rows = torch.device("cpu"), _trained_rows(model)
        self._items, self._categories = ItemStage(model.design, cpu), CategoryStage(model.design, cpu)
        self._peers: dict[Stage, _Peers] = {}
        for stage in (self._items, self._categories):
            fill_stage(stage, model.tensors)
            self._peers[stage] = _Peers(read_households(stage, rows).posterior)

    def __call__(self, new: Newcomers) -> pa.Table:
        items, categories, trips = self._items, self._categories, new.shard.trips
        for_items = self._fit(items, new, items.batch(trips, new.market))
        for_categories = self._fit(categories, new, categories.batch(trips, new.market, items, items.tastes(for_items)))
        columns = household_columns(items, for_items) | household_columns(categories, for_categories)
        return pa.table({"household_id": pa.array(new.shard.households.household_id, pa.string()), **columns})

    def _fit(self, stage: Stage, new: Newcomers, batch: Any) -> Households:
        """The step shrinks through the second half of the ascent, whose average is the result."""
        households, peers = stage.households_of(new.at_home, torch.Generator()), self._peers[stage]
        posterior, place = households.posterior, torch.zeros(len(households), len(peers.mean))
        exposed = stage.exposed(households.history) if stage.settings.residuals else None
        peers.put(posterior, place)
        optimiser, of_place = Adam(posterior.parameters, HOUSEHOLD_MOMENTUM), Adam(place, HOUSEHOLD_MOMENTUM)
        average = posterior.parameters.clone()
        for step, draw in zip(range(_STEPS), _draws(stage, households, exposed), strict=False):
            posterior.parameters.grad = gradient = block_gradient(stage, households, batch, exposed, *draw).households
            if not stage.settings.learn_priors:
                place.grad = peers.gradient(posterior, gradient, place)
            optimiser.step(size := _STEP_SIZE * min(1, 2.2 - 2 * step / _STEPS))
            if not stage.settings.learn_priors:
                of_place.step(size)
                peers.put(posterior, place)
            average.lerp_(posterior.parameters, 1 / max(1, step + 1 - _STEPS // 2))
        if not average.isfinite().all():
            raise DivergedError(f"The {stage.name} stage diverged. Check that the panel's prices are like the model's.")
        posterior.parameters.copy_(average)
        return households


class _Peers:
    """The Gaussian that trained households' means follow, in all terms but the residuals.

    New households start at its centre. Where priors are not learned it is also their prior, since there it is early
    stopping, and not N(0, 1), that kept the trained ones from overfitting. `place` [households, columns] is standard.
    """

    def __init__(self, trained: Gaussians) -> None:
        self._widths = {name: term.columns for name, term in trained.terms.items() if name != "residual"}
        means = self._joined(trained.means)
        self.mean, self._log_std = means.mean(0), self._joined(trained.log_stds).mean(0)
        variances, axes = torch.linalg.eigh((means - self.mean).T @ (means - self.mean) / len(means))
        self._root = axes * (_WIDENING * variances.clamp(min=0)).sqrt()

    def _joined(self, terms: Terms) -> Tensor:
        return torch.cat([terms[name] for name in self._widths], 1)

    def put(self, posterior: Gaussians, place: Tensor) -> None:
        for terms, values in ((posterior.means, self.mean + place @ self._root.T), (posterior.log_stds, self._log_std)):
            for name, part in zip(self._widths, values.split(list(self._widths.values()), -1), strict=True):
                terms[name].copy_(part)

    def gradient(self, posterior: Gaussians, of_elbo: Tensor, place: Tensor) -> Tensor:
        """The ELBO's gradient in `place`, with this prior for the model's."""
        of_likelihood = of_elbo[0] + posterior.parameters[0] / posterior.prior_variance
        return self._joined(posterior.unpack(of_likelihood)) @ self._root - place


def _trained_rows(model: NestedFactorization) -> pa.Table:
    """The first files hold a random sample of the households that were there from the start."""
    tables: list[pa.Table] = []
    for shard in model.manifest["shards"]:
        size = sum(map(len, tables))
        if size >= _PEERS or (size and shard in model.manifest.get("folded_shards", [])):
            break
        table = model.households.read(shard)
        tables.append(table.filter(table["item.trips"].to_numpy() > 0))
    return pa.concat_tables(tables).slice(0, _PEERS)


def _draws(stage: Stage, households: Households, exposed: Exposed | None) -> Iterator[tuple[Tensor, Tensor]]:
    """Shared draws and households' noise, in mirrored pairs. All households get the same, so company is no matter."""
    normal, shared = partial(torch.randn, generator=torch.Generator().manual_seed(0)), stage.shared
    bought = stage.index(households.history.bought) % stage.options
    exposed_options = bought[:0] if exposed is None else exposed.cell % stage.options
    while True:
        deviation, by_option = shared.deviation(normal(shared.size)), normal(stage.options)
        own = [
            by_option[bought] if name == "residual" else normal(term.columns).repeat(term.rows)
            for name, term in households.posterior.terms.items()
        ]
        noise = torch.cat([*own, by_option[exposed_options]])
        yield shared.parameters[0] + deviation, noise
        yield shared.parameters[0] - deviation, -noise
