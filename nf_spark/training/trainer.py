"""Fitting one stage by stochastic gradient ascent on the ELBO, in step with the other workers."""

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from nf_spark.distributed.group import Group
from nf_spark.errors import DivergedError
from nf_spark.model.elbo import BlockGradient, block_gradient
from nf_spark.model.stage import Exposed, Households, Stage
from nf_spark.model.variational import Gaussians
from nf_spark.panel.calendar import TRAIN, VALIDATION
from nf_spark.panel.shard import Shard
from nf_spark.settings.model import TrainSettings
from nf_spark.training.cache import Cache
from nf_spark.training.priors import WARM_UP_PASSES, update_priors
from nf_spark.training.stopping import Plateaus, patience_for

# Receives one record of the learning curve per check.
Report = Callable[[dict[str, Any]], None]
StageType = TypeVar("StageType", bound=Stage)

# The weight of the latest pass in the running average of the parameters.
_AVERAGING = 0.15


class Trainer(Generic[StageType]):
    """A step takes one block of households on each worker. Only the shared terms' gradient crosses the network."""

    def __init__(
        self,
        stage: StageType,
        blocks: list[Shard],
        build_batch: Callable[[int, int], Any],
        group: Group,
        settings: TrainSettings,
    ) -> None:
        """`build_batch(block, split)` gives those trips in the form that the stage reads."""
        self.stage, self.group, self.settings = stage, group, settings
        self._build_batch, self._cache = build_batch, Cache(settings.cache_mb)
        seeds = (
            np.random.SeedSequence([settings.seed, *stage.name.encode()]).generate_state(2 * group.size + 2).tolist()
        )
        # All workers start from, and draw, the same shared terms.
        self._shared_noise = torch.Generator(stage.device).manual_seed(seeds[0])
        self._mirror: Tensor | None = None
        self._own_noise = torch.Generator(stage.device).manual_seed(seeds[2 + 2 * group.rank])
        self._order = torch.Generator().manual_seed(seeds[3 + 2 * group.rank])
        self.households = [stage.households_of(block, self._order) for block in blocks]

        histories = [households.history for households in self.households]
        purchases = stage.tensor(
            sum(np.bincount(one.bought % stage.options, one.count, stage.options) for one in histories)
        )
        trips = stage.tensor([sum(one.trips.sum() for one in histories)])
        stage.start(torch.Generator().manual_seed(seeds[1]), group.sum(purchases), group.sum(trips))
        by_split = sum(np.bincount(block.trips.split, block.trips.basket_size, minlength=3) for block in blocks)
        self._purchases = group.sum(torch.tensor(by_split, device=stage.device, dtype=torch.float64)).tolist()

        self._shared_optimiser = _adam(stage.shared, momentum=0.9)
        # A household is updated once per pass, so long momentum would carry stale gradients.
        self._optimisers = [_adam(households.posterior, momentum=0.7) for households in self.households]
        self._set_step_sizes(1.0)

    def fit(self, report: Report) -> list[Households]:
        """Train until the validation score has stopped rising, and leave the stage in its best state."""
        settings, plateaus = self.settings, Plateaus(self.settings.patience or patience_for(self._purchases[TRAIN]))
        state = self._state()
        average, best, best_pass = _copies(state), state, 0
        for done in range(1, settings.max_passes + 1):
            elbo = self._finite(self.run_pass(learn_priors=done > WARM_UP_PASSES), done)
            for mean, tensor in zip(average, state, strict=True):
                mean.lerp_(tensor, max(_AVERAGING, 1 / done**0.5))
            if done % settings.check_every and done < settings.max_passes:
                continue
            current = _copies(state)
            _assign(state, average)
            validation = self._finite(self.validate(), done) if self._purchases[VALIDATION] else None
            _assign(state, current)
            if plateaus.observe(elbo if validation is None else validation):
                best, best_pass = _copies(average), done
            last = plateaus.finished or done == settings.max_passes
            scores = {"elbo": elbo, "validation": validation}
            report({"stage": self.stage.name, "pass": done, **scores, "best_pass": best_pass, "last": last})
            if last:
                break
            self._set_step_sizes(plateaus.step_scale)
        _assign(state, best)
        self._cache.clear()
        return self.households

    def run_pass(self, learn_priors: bool) -> float:
        """Visit every household once, and return the ELBO per training purchase."""
        stage = self.stage
        elbo = torch.zeros(1, device=stage.device, dtype=torch.float64)
        evidence = {name: prior.new_zeros(2, len(prior)) for name, prior in stage.household_priors.items()}
        for block in torch.randperm(len(self.households), generator=self._order).tolist():
            found = self.step(block)
            elbo += found.elbo
            for name, sums in found.evidence.items():
                evidence[name] += sums
        elbo = self.group.sum(elbo) - stage.shared.kl()
        if learn_priors and stage.settings.learn_priors:
            update_priors(stage, {name: self.group.sum(sums) for name, sums in evidence.items()})
            for households in self.households:
                households.posterior.set_prior_variances(stage.household_priors)
        return elbo.item() / self._purchases[TRAIN]

    def batch(self, block: int, split: int) -> Any:
        return self._cache.get((block, split), lambda: self._build_batch(block, split))

    def exposed(self, block: int) -> Exposed | None:
        if not self.stage.settings.residuals:
            return None
        return self._cache.get(block, lambda: self.stage.exposed(self.households[block].history))

    def step(self, block: int) -> BlockGradient:
        stage, posterior, exposed = self.stage, self.households[block].posterior, self.exposed(block)

        def normal(size: int, generator: torch.Generator) -> Tensor:
            return torch.randn(size, generator=generator, device=stage.device, dtype=stage.dtype)

        noise = normal(posterior.size + (len(exposed.cell) if exposed else 0), self._own_noise)
        # Every second step mirrors the draw before it, which halves the cost and cancels noise in the momentum.
        shared_noise = normal(stage.shared.size, self._shared_noise) if self._mirror is None else self._mirror.neg_()
        self._mirror = shared_noise if self._mirror is None else None
        found = self.set_gradients(block, exposed, shared_noise, noise)
        self._shared_optimiser.step()
        self._optimisers[block].step()
        posterior.parameters.grad = None
        return found

    def set_gradients(self, block: int, exposed: Exposed | None, shared_noise: Tensor, noise: Tensor) -> BlockGradient:
        """The shared prior is spread over the steps and added after the sum, so that it counts once per pass."""
        shared, households = self.stage.shared, self.households[block]
        deviation = shared.deviation(shared_noise)
        draw = shared.parameters[0] + deviation
        found = block_gradient(self.stage, households, self.batch(block, TRAIN), exposed, draw, noise)
        summed = self.group.sum(found.shared_draw)
        shared.parameters.grad = shared.elbo_gradient(summed, deviation, 1 / len(self.households))
        households.posterior.parameters.grad = found.households
        return found

    def validate(self) -> float:
        """The predictive log-likelihood per validation purchase."""
        total = torch.zeros(1, device=self.stage.device, dtype=torch.float64)
        for block, households in enumerate(self.households):
            tastes = self.stage.tastes(households, self.exposed(block))
            total += self.stage.predictive_log_likelihood(tastes, self.batch(block, VALIDATION))
        return self.group.sum(total).item() / self._purchases[VALIDATION]

    def _state(self) -> list[Tensor]:
        posteriors = [self.stage.shared, *(households.posterior for households in self.households)]
        tensors = (tensor for posterior in posteriors for tensor in (posterior.parameters, posterior.prior_variance))
        return [*tensors, *self.stage.household_priors.values()]

    def _set_step_sizes(self, scale: float) -> None:
        self._shared_optimiser.param_groups[0]["lr"] = scale * self.stage.settings.learning_rate
        for optimiser in self._optimisers:
            optimiser.param_groups[0]["lr"] = scale * self.stage.settings.household_learning_rate

    def _finite(self, value: float, done: int) -> float:
        """The value is a sum over all workers, so they all stop together."""
        if not math.isfinite(value):
            stage, settings = self.stage.name, self.stage.settings
            raise DivergedError(
                f"The {stage} stage diverged in pass {done}: its loss is NaN or infinite. "
                f"Lower model.{stage}.learning_rate (now {settings.learning_rate:g}) or "
                f"model.{stage}.household_learning_rate (now {settings.household_learning_rate:g}). "
                "If prices are very large, set model.item.price=log."
            )
        return value


def _copies(tensors: list[Tensor]) -> list[Tensor]:
    return [tensor.clone() for tensor in tensors]


def _assign(tensors: list[Tensor], values: list[Tensor]) -> None:
    for tensor, value in zip(tensors, values, strict=True):
        tensor.copy_(value)


def _adam(posterior: Gaussians, momentum: float) -> torch.optim.Adam:
    return torch.optim.Adam([posterior.parameters], betas=(momentum, 0.99), maximize=True, fused=True)
