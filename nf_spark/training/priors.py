"""Learning the prior scales, once per pass."""

import torch
from torch import Tensor

from nf_spark.model.stage import Stage
from nf_spark.model.variational import Terms

# The posterior starts narrow and near zero. Priors fitted to that would switch every factor off.
WARM_UP_PASSES = 10
# A household prior goes this part of the way to its target in a pass. Faster, it outruns the posterior and swings.
_DAMPING = 0.2
_LEAST_VARIANCE = 1e-4


def shared_prior(second_moment: Tensor) -> Tensor:
    return second_moment.clamp(min=_LEAST_VARIANCE)


def household_prior(prior: Tensor, evidence: Tensor) -> Tensor:
    squares, determined = evidence
    target = torch.where(determined > 0, squares / determined, prior)
    return (prior * (target / prior).clamp(0.5, 2) ** _DAMPING).clamp(min=_LEAST_VARIANCE)


def update_priors(stage: Stage, evidence: Terms) -> None:
    """Move each learned prior toward the ELBO's optimum. `evidence` is summed over all households."""
    means, variances = stage.shared.means, stage.shared.variances
    learned = (name for name, term in stage.shared.terms.items() if term.learned)
    second_moments = {name: (means[name].square() + variances[name]).mean(0) for name in learned}
    stage.shared.set_prior_variances({name: shared_prior(moment) for name, moment in second_moments.items()})
    for name, prior in stage.household_priors.items():
        prior.copy_(household_prior(prior, evidence[name]))
