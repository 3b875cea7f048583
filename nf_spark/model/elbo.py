"""One block's share of the ELBO and of its gradient. Both stages are fitted through this."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nf_spark.model.stage import Exposed, Households, Stage
from nf_spark.model.variational import Terms, kl_divergence


@dataclass(frozen=True)
class BlockGradient:
    """`elbo` is the block's log-likelihood less its households' KL; the shared terms' KL is for the caller.

    `shared_draw` [shared size] is the log-likelihood's gradient at the shared draw, and adds up over blocks.
    `households` [2, size] is the whole gradient for the households' own parameters.
    `evidence` has, for each learned household prior, two sums [2, columns] whose ratio estimates its variance.
    """

    elbo: Tensor
    shared_draw: Tensor
    households: Tensor
    evidence: Terms


def block_gradient(
    stage: Stage, households: Households, batch: Any, exposed: Exposed | None, shared_draw: Tensor, noise: Tensor
) -> BlockGradient:
    """Differentiate at one draw. `exposed` is given if the stage has residuals.

    `noise` is standard normal: a value for each of the block's own latent variables, then one per exposed pair.
    """
    posterior = households.posterior
    deviation = posterior.deviation(noise[: posterior.size])
    draws = shared_draw.detach().requires_grad_(), (posterior.parameters[0] + deviation).requires_grad_()
    shared, own = stage.shared.unpack(draws[0]), posterior.unpack(draws[1])
    level, kl = stage.level(shared, own, households), posterior.kl()
    means, variances = posterior.means, posterior.variances
    evidence = {
        name: prior_evidence(means[name], variances[name], prior) for name, prior in stage.household_priors.items()
    }

    if exposed is not None:
        # Derived residuals are close to their optimum, so the ELBO is flat in them and they need no gradient.
        mean, variance = stage.residuals(households, exposed)
        stored = means["residual"], variances["residual"]
        kl += kl_divergence(mean, variance, stage.residual_prior) - kl_divergence(*stored, stage.residual_prior)
        residual = mean.addcmul(variance.sqrt(), noise[posterior.size :]).index_copy_(
            0, exposed.stored, own["residual"][:, 0]
        )
        level = level.view(-1).index_add(0, exposed.cell, residual).view_as(level)
        if "residual" in evidence:
            sums = mean.square().sum(), stage.determined_residuals(variance, exposed)
            evidence["residual"] = torch.stack(sums)[:, None]

    log_likelihood = stage.log_likelihood(level, stage.summed_slope(shared, own, households), shared, batch)
    if log_likelihood.requires_grad:
        at_shared, at_own = torch.autograd.grad(log_likelihood, draws)
    else:
        at_shared, at_own = map(torch.zeros_like, draws)
    return BlockGradient(
        log_likelihood.detach() - kl, at_shared, posterior.elbo_gradient(at_own, deviation, 1), evidence
    )


def prior_evidence(mean: Tensor, variance: Tensor, prior_variance: Tensor) -> Tensor:
    """[2, columns] The sum of squared means, and the number of entries that the data has determined.

    Their ratio is MacKay's update of the prior variance. It has the same fixed point as the ELBO's own update,
    but entries that the data says nothing about do not slow it down.
    """
    return torch.stack([mean.square().sum(0), len(mean) - variance.sum(0) / prior_variance])
