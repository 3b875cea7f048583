"""Trainers in a known state, with noise that depends on the household and not on where it lives."""

import zlib

import torch

import nf_spark as nf
from nf_spark.estimators.design import design_for
from nf_spark.model.item_stage import ItemStage
from nf_spark.training.torch.trainer import ReferenceFit

EVERY_TERM = [
    *(f"model.{stage}.{key}" for stage in ("item", "category") for key in ("factors=3", "slope_factors=2")),
    *(f"model.{stage}.{key}=all" for stage in ("item", "category") for key in ("features", "household_features")),
]


def normal(shape, *key):
    generator = torch.Generator().manual_seed(zlib.crc32(repr(key).encode()))
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def by_household(trainer, ids, purpose):
    """A value for each of the block's own latent variables, and then for each exposed pair."""
    households, options = trainer.households[0], trainer.stage.options

    def rows(name, columns):
        return (
            torch.cat([torch.zeros(0, columns), *(normal((1, columns), one, name, purpose) for one in ids)])
            .double()
            .view(-1)
        )

    pairs, exposed = rows("residual", options), trainer.exposed(0)
    terms = households.posterior.terms.items()
    own = [pairs[households.history.bought] if name == "residual" else rows(name, term.columns) for name, term in terms]
    return torch.cat([*own, pairs[exposed.cell] if exposed else pairs[:0]])


def trainers(panel, block, group, overrides=()):
    """Yield, for each stage, a trainer of this one block with made-up parameters, and its step's arguments."""
    settings = nf.load_settings(None, [*EVERY_TERM, *overrides])
    stage = ItemStage(design_for(panel, settings.model), group.device, torch.float64)
    fit = ReferenceFit(panel, [block], group, settings.train)
    trainer, ids = fit.item_trainer(stage), block.households.household_id.tolist()
    for name in ("item", "category"):
        if name == "category":
            trainer = fit.category_trainer(trainer.stage, trainer.households)
        shared, own = trainer.stage.shared, trainer.households[0].posterior
        for row, offset in enumerate((0, -1)):
            shared.parameters[row] = 0.3 * normal(shared.size, name, row) + offset
            own.parameters[row] = 0.3 * by_household(trainer, ids, row)[: own.size] + offset
        if trainer.stage.settings.learn_priors:
            shared.prior_variance.copy_(normal(shared.size, "prior").exp())
            for prior in trainer.stage.household_priors.values():
                prior.fill_(0.7)
            own.set_prior_variances(trainer.stage.household_priors)
        yield trainer, (trainer.exposed(0), normal(shared.size, name, "noise"), by_household(trainer, ids, "noise"))


def shared_gradients(panel, rows, group):
    """Both stages' shared gradients after one step, in which this worker has these rows of the households."""
    block = panel.read_shards(list(panel.shards)).take(rows)
    gradients = []
    for trainer, noise in trainers(panel, block, group):
        trainer.set_gradients(0, *noise)
        gradients.append(trainer.stage.shared.parameters.grad)
    return gradients
