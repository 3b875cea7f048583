"""New households' rows in the baselines."""

import numpy as np
import pyarrow as pa

from nf_spark.baselines.counting import Counting, count_rows
from nf_spark.baselines.hpf.factors import Counts, Factors, allocation_weights, observables
from nf_spark.baselines.hpf.fitted import PoissonFactorization, Rates
from nf_spark.baselines.logit.choice_data import ChoiceData
from nf_spark.baselines.logit.estimation import new_histories
from nf_spark.baselines.logit.fitted import Logit
from nf_spark.estimators.design import Design
from nf_spark.estimators.features import encode
from nf_spark.estimators.folder import as_lists
from nf_spark.newcomers.receipts import Newcomers
from nf_spark.panel.calendar import TRAIN

_HPF_PASSES = 50


def counting_rows(model: Counting, new: Newcomers) -> pa.Table:
    return count_rows(new.at_home, model.catalogue.category_of, len(model.design.zones))


def hpf_rows(model: PoissonFactorization, new: Newcomers) -> pa.Table:
    return _poisson_rows(model.design, model.rates, new)


def _poisson_rows(design: Design, rates: Rates, new: Newcomers) -> pa.Table:
    """The households' half of the coordinate ascent."""
    table, counts = new.shard.households, Counts(new.shard, TRAIN, design.catalogue.category_of, new.market)
    known = observables(encode(table, design.encodings["hpf.household_features"]))
    ones = np.ones((len(table), rates.attributes.shape[1] - known.shape[1]))
    households, right = Factors(ones, ones, known, known_first=False), rates.items.geometric_mean()
    exposure = counts.exposure.of_households(rates.attributes)
    for _ in range(_HPF_PASSES):
        left = households.geometric_mean()
        allocated = left * (allocation_weights(counts.purchases, left, right) @ right)
        households = households.updated(allocated, exposure, rates.prior_shape)
    return Rates.rows(pa.array(table.household_id, pa.string()), households)


def logit_rows(model: Logit, new: Newcomers) -> pa.Table:
    """Features, and where the logit has them the HPF factors and the posterior summaries."""
    design, households = model.design, new.shard.households
    table, hpf = pa.table({"household_id": pa.array(households.household_id, pa.string())}), None
    if design.settings.logit.hpf_controls:
        rates = Rates(design, model.tensors)
        hpf = rates, (table := _poisson_rows(design, rates, new))
    choices, summaries = ChoiceData(new.shard, new.market, design, hpf), [np.zeros((len(table), 0))]
    for fitted in model.categories:
        if fitted.history is not None:
            category = choices.category(fitted.alternatives, fitted.hpf_centres)
            draws = design.settings.logit.draws
            summaries.append(new_histories(category, fitted.weights, fitted.stds, fitted.controls, draws))
    for name, values in {"features": choices.features[:, 1:], "history": np.hstack(summaries)}.items():
        table = table.append_column(f"logit.{name}", as_lists(values.astype(np.float32)))
    return table
