"""A fast trainer in the same state as a reference one."""

import math

import numpy as np
import torch

import nf_spark as nf
from nf_spark.distributed.group import Group
from nf_spark.estimators.design import design_for
from nf_spark.model.item_stage import ItemStage
from nf_spark.simd.lanes import zeros
from nf_spark.training.cpu.fit import FastFit
from nf_spark.training.plan import Plan
from nf_spark.training.storage import Storage
from nf_spark.training.threads import Threads
from tests.training.trainers import trainers


def fast_fit(panel, blocks, group=None, threads=1, **plan):
    settings = nf.load_settings().train
    return FastFit(
        panel, blocks, Plan([], len(blocks), **plan), group or Group(), settings, Storage(math.inf), Threads(threads)
    )


def fresh_item_trainer(panel, blocks, group=None, **plan):
    stage = ItemStage(design_for(panel, nf.load_settings().model), torch.device("cpu"))
    return fast_fit(panel, blocks, group, **plan).item_trainer(stage)


def twins(panel, block, overrides=(), threads=1, **plan):
    """Yield, for each stage, the reference, its step's arguments, and a fast trainer with the same draws."""
    fit, first = fast_fit(panel, [block], threads=threads, **plan), None
    for reference, (exposed, shared_noise, noise) in trainers(panel, block, Group(), overrides):
        stage, own = reference.stage, reference.households[0].posterior
        # A table has one prior for each column, as every fit does.
        priors = stage.shared.unpack(stage.shared.prior_variance)
        stage.shared.set_prior_variances({name: prior[0].clone() for name, prior in priors.items()})
        kept = stage.shared.parameters.clone(), stage.shared.prior_variance.clone()
        fast = fit.category_trainer(first.stage, first.households) if first else fit.item_trainer(stage)
        first = reference
        for shared in (stage.shared, fast.stage.shared):
            shared.parameters.copy_(kept[0])
            shared.prior_variance.copy_(kept[1])
        fast.engine.residual_prior[:] = stage.residual_prior.item()
        sides = (stage.shared, shared_noise, fast.shared), (own, noise[: own.size], fast.blocks[0].tables)
        for posterior, standard, tables in sides:
            draws = posterior.unpack(posterior.parameters[0] + posterior.deviation(standard))
            for table in tables:
                table.read(posterior)
                table.draw[:] = table.parameters[0]
                for name in table.places:
                    table.term(table.draw, name)[:] = draws[name]
        yield reference, (exposed, shared_noise, noise), fast


def fast_step(fast, reference, exposed, noise):
    """The sums of one step, and its gradients by term: for the shared terms, and for the households' own."""
    by_pair = np.zeros((len(reference.households[0]), fast.stage.options))
    if exposed:
        by_pair.ravel()[exposed.cell] = noise[reference.households[0].posterior.size :]

    def noise_for(batch, run):
        found, cells = zeros(len(batch.cells.option)), batch.cells
        found[:] = by_pair[cells.household.repeat(np.diff(cells.start)), cells.option]
        return found

    sums, gradients = fast.set_gradients(0, noise_for), []
    for tables in (fast.shared, fast.blocks[0].tables):
        gradients.append({name: table.term(table.gradient, name).copy() for table in tables for name in table.places})
        for table in tables:
            table.gradient[:] = 0
    return sums, *gradients
