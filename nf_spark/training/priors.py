"""Empirical Bayes: learning the prior scales, once per pass."""

import numpy as np

from nf_spark.training.engine import PassTotals
from nf_spark.training.layout import HOUSEHOLDS, SharedTables

# The posterior starts narrow and near zero. Priors fitted to that would switch every factor off.
WARM_UP_PASSES = 10
LEAST_VARIANCE = 1e-4
# A household prior goes this part of the way to its target in a pass. Faster, it outruns the posterior and oscillates.
_DAMPING = 0.2


def update_priors(
    shared: SharedTables, sums: list[np.ndarray], held: frozenset[str], households: float, totals: PassTotals
) -> None:
    """Move each learned prior toward the ELBO's optimum. `sums` are the shared tables', and `totals` all workers'.

    Household priors take MacKay's update: the squared means over the number of entries that the data has determined.
    It has the fixed point of the ELBO's own update, but entries that the data says nothing about do not slow it down.
    """
    for table, (squares, variances, _) in zip(shared.tables, sums, strict=True):
        for name, place in table.places.items():
            if shared.stage.shared.variables[name].learned and name not in held:
                table.prior[place] = ((squares + variances)[place] / len(table)).clip(min=LEAST_VARIANCE)
    for name in shared.stage.household_priors:
        prior, (squares, determined) = shared.household_prior(name), totals.residuals[:, None]
        if (own := shared.layout.places[HOUSEHOLDS].get(name)) is not None:
            squares, determined = totals.households[0, own], households - totals.households[1, own] / prior
        target = np.divide(squares, determined, out=prior.astype(float), where=determined > 0)
        prior[:] = (prior * (target / prior).clip(0.5, 2) ** _DAMPING).clip(min=LEAST_VARIANCE)
