"""The steps of stochastic gradient ascent on the ELBO in plain PyTorch: the path for GPUs, and the reference."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nf_spark.distributed.group import Group
from nf_spark.model.category_stage import Baskets, CategoryStage
from nf_spark.model.choices import Choices
from nf_spark.model.elbo import BlockGradient, block_gradient
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.stage import Exposed, History, Households, Stage
from nf_spark.panel.calendar import TRAIN, VALIDATION
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard
from nf_spark.settings.model import TrainSettings
from nf_spark.training.loop import HOUSEHOLD_MOMENTUM, SHARED_MOMENTUM, Loop
from nf_spark.training.priors import update_priors
from nf_spark.training.state import Rows, State
from nf_spark.training.torch.adam import Adam


class Trainer(Loop):
    kernels = "reference"

    def __init__(
        self,
        stage: Stage,
        blocks: list[Shard],
        build_batch: Callable[[int, int], Any],
        group: Group,
        settings: TrainSettings,
    ) -> None:
        """`build_batch(block, split)` gives those trips in the form that the stage reads."""
        super().__init__(stage, blocks, group, settings)
        self._build_batch = build_batch
        # All workers draw the same shared terms.
        self._shared_noise = torch.Generator(stage.device).manual_seed(self._seeds[0])
        self._mirror, self._step = torch.zeros_like(stage.shared.prior_variance), 0
        self._own_noise = torch.Generator(stage.device).manual_seed(self._seeds[2 + 2 * group.rank])
        self._generators += [self._shared_noise, self._own_noise]
        self.households = [stage.households_of(block, self._order) for block in blocks]
        self._shared_optimiser = Adam(stage.shared.parameters, SHARED_MOMENTUM)
        self._optimisers = [Adam(own.posterior.parameters, HOUSEHOLD_MOMENTUM) for own in self.households]

    def run_pass(self, learn_priors: bool) -> float:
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
        self._step += 1
        shared_noise = self._mirror.normal_(generator=self._shared_noise) if self._step % 2 else self._mirror.neg_()
        found = self.set_gradients(block, exposed, shared_noise, noise)
        self._shared_optimiser.step(self._scale * stage.settings.learning_rate)
        self._optimisers[block].step(self._scale * stage.settings.household_learning_rate)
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
        total = torch.zeros(1, device=self.stage.device, dtype=torch.float64)
        for block, households in enumerate(self.households):
            tastes = self.stage.tastes(households, self.exposed(block))
            total += self.stage.predictive_log_likelihood(tastes, self.batch(block, VALIDATION))
        return self.group.sum(total).item() / self._purchases[VALIDATION]

    def _state(self) -> State:
        posteriors = [self.stage.shared, *(households.posterior for households in self.households)]
        shared, *own = ([posterior.parameters, posterior.prior_variance] for posterior in posteriors)
        return State([*shared, *self.stage.household_priors.values()], own)

    def _optimiser(self) -> State:
        shared = self._shared_optimiser
        return State([*shared.moments, shared.steps, self._mirror], [own.moments for own in self._optimisers])

    def _history(self, block: int) -> History:
        return self.households[block].history

    def _rows(self, block: int, tensors: list[Tensor]) -> list[Rows]:
        layers = (layer for tensor in tensors for layer in torch.atleast_2d(tensor))
        views = (view for layer in layers for view in self.households[block].posterior.unpack(layer).items())
        return [Rows(view[None], by_pair=name == "residual") for name, view in views]

    def _resume_at(self, passes: int, steps_before: int) -> None:
        self._step = passes * steps_before
        for optimiser in self._optimisers:
            optimiser.steps.fill_(passes)

    def _finish(self) -> list[Households]:
        return self.households


@dataclass(frozen=True)
class ReferenceFit:
    """Sets up both stages of one worker."""

    panel: Panel
    blocks: list[Shard]
    group: Group
    settings: TrainSettings

    def item_trainer(self, stage: ItemStage) -> Trainer:
        def build(block: int, split: int) -> list[Choices]:
            return stage.batch(self.blocks[block].trips.in_split(split), self.panel.market)

        return Trainer(stage, self.blocks, build, self.group, self.settings)

    def category_trainer(self, items: ItemStage, households: list[Households]) -> Trainer:
        """The inclusive values come from the fitted item stage and its `households`, and stay fixed."""
        stage = CategoryStage(items.design, items.device, items.dtype)

        def build(block: int, split: int) -> Baskets:
            trips = self.blocks[block].trips.in_split(split)
            return stage.batch(trips, self.panel.market, items, items.tastes(households[block]))

        return Trainer(stage, self.blocks, build, self.group, self.settings)
