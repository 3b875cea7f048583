"""New items in a logit. Each is an alternative of its own, with the coefficients of its category's typical item.

In the pooled option its price would hardly move its demand, and would move that of the option's other items.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from scipy.special import expit, logsumexp

from nf_spark.baselines.hpf.fitted import Rates
from nf_spark.baselines.logit.demand import FittedCategory
from nf_spark.baselines.logit.layout import NEST_INTERCEPT, NESTING
from nf_spark.estimators.folder import Tensors, as_lists, as_matrix
from nf_spark.newcomers.launch import Launch, fitted_items, intercepts_for

# Draws of a mixed logit's coefficients for each category, spread over the sample's households.
_DRAWS = 2**14


@dataclass(frozen=True, eq=False)
class NewAlternatives:
    launch: Launch
    categories: list[FittedCategory]

    def _by_category(self) -> Iterator[tuple[FittedCategory, np.ndarray, np.ndarray]]:
        """Each category, the rows of its new items, and the share [alternatives] of each that was fitted."""
        fitted = fitted_items(self.launch.model)
        for number, category in enumerate(self.categories):
            alternatives = category.alternatives
            yield (
                category,
                np.flatnonzero(self.launch.category == number),
                alternatives.shares @ fitted[alternatives.items],
            )

    def _typical(self, values: np.ndarray) -> np.ndarray:
        """[new, k] The mean of values [old, k] over the category's fitted items."""
        fitted, catalogue = fitted_items(self.launch.model), self.launch.model.catalogue
        sums, counts = (
            catalogue.by_category(one)[..., self.launch.category] for one in (values.T * fitted, 1 * fitted)
        )
        return (sums / counts).T

    @cached_property
    def _hpf(self) -> Tensors:
        launch, stored = self.launch, self.launch.model.tensors
        if "hpf.shape" not in stored:
            return {}
        shape, rate = stored["hpf.shape"], stored["hpf.rate"]
        new = {"shape": self._typical(shape), "rate": self._typical(shape) / self._typical(shape / rate)}
        return {f"hpf.{name}": launch.merged(stored[f"hpf.{name}"], values) for name, values in new.items()}

    def tensors(self) -> Tensors:
        launch, stored = self.launch, self.launch.model.tensors | self._hpf
        rows = launch.model.households.take(launch.sample[0])
        features = np.hstack([np.ones((len(rows), 1)), as_matrix(rows, "logit.features")]).T
        rates = Rates(launch.design, stored) if self._hpf else None
        tastes = Rates.households(rows).mean().T if self._hpf else np.empty(0)
        alternative, weights, centres = np.zeros(len(launch.new), int), [], []
        for category, new, fitted in self._by_category():
            old, width = category.alternatives, len(category.alternatives)
            levels, stds, centre = category.weights[:width], category.stds[:-1], category.hpf_centres
            if len(new):
                typical, alternative[new] = fitted * old.members.sum(1), width + np.arange(len(new))
                levels, stds = (_and_mean(values, typical, len(new)) for values in (levels, stds))
                level, centre = levels @ features, np.append(centre, np.zeros(len(new)))
                if rates is not None:
                    attributes = old.members @ rates.attributes[launch.old_places[old.items]]
                    control = np.log(np.vstack([attributes, rates.attributes[launch.new_places[new]]]) @ tastes)
                    centre[width:] = control[width:].mean(1)
                    level += category.weights[width + 1, 0] * (control - centre[:, None])
                levels[width:, 0] += self._intercepts(category, new, fitted, level, stds, features)
            spreads = np.outer(np.append(stds, category.stds[-1]), np.eye(len(features))[0])
            weights += [levels, category.weights[width:], spreads]
            centres.append(centre)
        rate = launch.popularity[0] * launch.model.catalogue.by_category(stored["logit.rate"])[launch.category]
        return stored | {
            "logit.alternative": launch.merged(stored["logit.alternative"], alternative),
            "logit.rate": launch.merged(stored["logit.rate"], rate),
            "logit.weights": np.vstack(weights),
            "logit.hpf_centres": np.concatenate(centres),
        }

    def _intercepts(
        self,
        category: FittedCategory,
        new: np.ndarray,
        fitted: np.ndarray,
        level: np.ndarray,
        stds: np.ndarray,
        features: np.ndarray,
    ) -> np.ndarray:
        """[new] Given the `level` [alternatives, households] and `stds` of the old alternatives and then the new."""
        old, trips, price = category.alternatives, self.launch.sample[1], self.launch.new.price.to_numpy()[new]
        household = np.arange(_DRAWS if category.stds.any() else len(trips)) % len(trips)
        random, centres = np.random.default_rng(0), np.append(old.centres, np.log(price) if old.in_logs else price)
        level = level[:, household] + np.outer(centres, random.normal(0, category.stds[-1], len(household)))
        level += stds[:, None] * random.standard_normal(level.shape)
        value = logsumexp(level[: len(old)], 0, fitted[:, None])
        buys = expit(category.weights[NESTING, 0] * value + (category.weights[NEST_INTERCEPT] @ features)[household])
        purchases = (trips[household] * buys)[:, None]
        return intercepts_for(self.launch.popularity[0][new], (level[len(old) :] - value).T, purchases)

    def households(self, table: pa.Table) -> pa.Table:
        """Where a mixed logit stores a household's levels, a new item gets the same odds with every household."""
        stored, parts = as_matrix(table, "logit.history"), []
        for category, new, fitted in self._by_category():
            if category.history is not None:
                value = logsumexp(stored[:, category.history][:, 2:], 1, fitted, keepdims=True)
                parts += [stored[:, category.history], value + np.log(self.launch.popularity[0][new])]
        history = as_lists(np.hstack([stored[:, :0], *parts]).astype(stored.dtype))
        return table.set_column(table.column_names.index("logit.history"), "logit.history", history)


def _and_mean(values: np.ndarray, weights: np.ndarray, copies: int) -> np.ndarray:
    """The rows of `values`, and then copies of their mean."""
    return np.concatenate([values, np.average(values, 0, weights, keepdims=True).repeat(copies, 0)])
