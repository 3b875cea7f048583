"""Trainers in a known state, with noise that depends on the household and not on where it lives."""

import math
import zlib
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import torch

import nf_spark as nf
from nf_spark.distributed.group import Group
from nf_spark.estimators.design import design_for
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.terms import with_declared_terms
from nf_spark.training.arrays import ArrayStore
from nf_spark.training.cpu.tables import HostTable
from nf_spark.training.engine import PassTotals
from nf_spark.training.plan import Plan
from nf_spark.training.resources import Resources
from nf_spark.training.setup import Setup
from nf_spark.training.threads import Threads
from nf_spark.training.torch.tables import DeviceNoise, DeviceTable
from nf_spark.training.torch.transfers import Transfers

EVERY_TERM = [
    *(f"model.{stage}.{key}" for stage in ("item", "category") for key in ("factors=3", "slope_factors=2")),
    *(f"model.{stage}.{key}=all" for stage in ("item", "category") for key in ("features", "household_features")),
]


def setup_of(panel, blocks, kernels="fast", group=None, threads=1, **plan):
    settings = nf.load_settings(None, [f"train.kernels={kernels}"]).train
    resources = Resources(group or Group(), settings, ArrayStore(math.inf), Threads(threads))
    return Setup(panel, blocks, Plan([], len(blocks), **plan), resources)


def item_trainer(setup, overrides=()):
    design = design_for(setup.panel, nf.load_settings(None, overrides).model)
    return setup.item_trainer(ItemStage(with_declared_terms(design)))


def normal(shape, *key):
    return np.random.default_rng(zlib.crc32(repr(key).encode())).standard_normal(shape, np.float32)


def by_household(block, width, *key):
    """[households, width]"""
    return np.reshape([normal(width, one, *key) for one in block.ids], (-1, width)).astype(np.float32)


def own_values(trainer, block, table, *key):
    """A value for each entry of one of a block's tables."""
    if table is block.tables[0]:
        return by_household(block, table.width, *key)
    values = np.zeros_like(table.draw)
    values.flat[: len(block.history.bought)] = by_pair(trainer, block, *key).ravel()[block.history.bought]
    return values


def by_pair(trainer, block, *key):
    """[households, options]"""
    return by_household(block, trainer.stage.options, "pair", *key)


def households_of(trainer):
    """Their posterior as it stands, by block. The shared one goes into the stage."""
    trainer.shared.write()
    found = [trainer.stage.households(block.history) for block in trainer.blocks]
    for households, block in zip(found, trainer.blocks, strict=True):
        for table in block.tables:
            table.write(households.posterior)
    return found


def _make_up(trainer):
    shared, name = trainer.shared, trainer.stage.name
    for part, offset in enumerate((0, -1)):
        made_up = [(table, normal(table.draw.shape, name, part, *table.places)) for table in shared.tables]
        made_up += [
            (table, own_values(trainer, block, table, part)) for block in trainer.blocks for table in block.tables
        ]
        for table, values in made_up:
            table.parameters[part] += table.free * (0.3 * values + offset - table.parameters[part])
    if trainer.stage.settings.learn_priors:
        for table in shared.tables:
            table.prior[:] = np.exp(normal(table.width, "prior"))
        for latent in trainer.stage.household_priors:
            shared.household_prior(latent)[:] = 0.7
    return trainer


def trainers(setup, overrides=()):
    """Yield a trainer of each stage, with made-up parameters."""
    items = _make_up(item_trainer(setup, [*EVERY_TERM, *overrides]))
    households = households_of(items)
    yield items
    yield _make_up(setup.category_trainer(items.stage, households))


@dataclass
class Differentiated:
    """The log-likelihood's gradients by latent, summed over the workers if they are `shared`."""

    totals: PassTotals
    shared: dict
    own: dict


def differentiate(trainer, block=0, step=1):
    """Take the draws of this step and their gradients, but no update. The draws stay in the tables."""
    own, found = trainer.blocks[block], []

    def household_noise(_, table):
        return own_values(trainer, own, own.tables[table], "noise")

    def residual_noise(_, batch, run):
        cells = batch.cells
        return by_pair(trainer, own, "noise")[cells.household.repeat(np.diff(cells.start)), cells.option]

    def keep(*_):
        if trainer.group.size > 1:
            trainer.engine.exchange(trainer.group, True, ())
        for tables in (trainer.shared.tables, own.tables):
            found.append({name: table.latent(table.gradient, name).copy() for table in tables for name in table.places})
            for table in tables:
                table.gradient[:] = 0

    trainer.steps_taken = step - 1
    with patch.multiple(trainer, household_noise=household_noise, residual_noise=residual_noise, update=keep):
        return Differentiated(trainer.run_steps([block]), *found)


def shared_gradients(panel, rows, group):
    """Both stages' shared gradients in each engine, after one step in which this worker has these households."""
    block = panel.read_shards(list(panel.shards)).take(rows)
    return {
        f"{kernels} {trainer.stage.name} {name}": gradient
        for kernels in ("fast", "reference")
        for trainer in trainers(setup_of(panel, [block], kernels, group))
        for name, gradient in differentiate(trainer).shared.items()
    }


def working_table(table, kernels):
    if kernels == "fast":
        return HostTable(table, Threads(1))
    return DeviceTable(table, transfers := Transfers(torch.device("cpu")), DeviceNoise(transfers))
