"""Starting a stage from an earlier model's posterior. Rows and columns are matched by what they stand for."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from nf_spark.estimators.folder import StoredEstimator
from nf_spark.model.formula import Formula
from nf_spark.model.stage import History, Households
from nf_spark.model.store import fill_stage, read_households
from nf_spark.model.term import Axis, Observed, Term
from nf_spark.model.variational import Gaussians
from nf_spark.training.trainer import Trainer


class _Match(NamedTuple):
    """The places `new` take over the earlier model's places `old`."""

    new: np.ndarray
    old: np.ndarray

    @staticmethod
    def of(new: pd.Index, old: pd.Index) -> "_Match":
        found = old.get_indexer(new)
        return _Match(np.flatnonzero(found >= 0), found[found >= 0])


class Novelty(NamedTuple):
    """The share of purchases that the earlier model has not seen: of a block's `households`, and of their `pairs`."""

    households: np.ndarray
    pairs: np.ndarray


def _row_keys(formula: Formula, axis: Axis) -> pd.Index:
    """An item that has changed category is a new one, since its terms are relative to its rivals'."""
    if axis is Axis.OPTION and formula.stage == "item":
        return pd.MultiIndex.from_frame(formula.table[["item_id", "category"]])
    if axis is Axis.WEEK:
        return pd.Index(formula.design.reference.weeks)
    return pd.Index([0] if axis is Axis.OVERALL else formula.design.catalogue.categories.category)


def _column_scales(formula: Formula, term: Term) -> dict[Hashable, float]:
    """By what each column stands for, the number by which its data is divided."""
    if Observed.FEATURES in (term.left, term.right):
        side = "household_features" if term.left is Observed.FEATURES else "features"
        encoding = formula.design.encodings[f"{formula.stage}.{side}"]
        return {(one["feature"], "level" in one, one.get("level")): one["scale"] for one in encoding}
    if term.name == "promotions":
        return {name: formula.design.promotion_scales[name] for name in formula.promotions}
    return dict.fromkeys(range(formula.columns(term)), 1.0)


class WarmStart:
    """Overwrites a trainer's fresh start with whatever the `earlier` model knows. Anything new keeps its fresh mean.

    Reference prices and the centres of features move with the panel. Intercepts absorb that, in the first steps.
    """

    def __init__(self, trainer: Trainer, earlier: StoredEstimator) -> None:
        self._trainer, self._earlier, self._old = trainer, earlier, type(trainer.stage)(earlier.design)
        fill_stage(self._old, earlier.tensors)
        formula, old = trainer.stage.formula, self._old.formula
        self._options = _Match.of(_row_keys(formula, Axis.OPTION), _row_keys(old, Axis.OPTION))
        # By latent: its columns, and the factor that puts each in the new units.
        self._columns: dict[tuple[str, Axis], tuple[_Match, np.ndarray]] = {}
        before = {term.name: _column_scales(old, term) for term in old.terms}
        for term in (term for term in formula.terms if term.name in before):
            ours, theirs = _column_scales(formula, term), before[term.name]
            match = _Match.of(*(pd.Index(list(keys), object, tupleize_cols=False) for keys in (ours, theirs)))
            factor = np.array([scale / theirs[key] for key, scale in ours.items() if key in theirs])
            self._columns |= {(latent.name, latent.axis): (match, factor) for latent in term.latents}

    def apply(self) -> list[Novelty]:
        """Returns each block's novelty."""
        self._shared()
        found = []
        for block in self._trainer.blocks:
            households = self._trainer.stage.households(block.history)
            for table in block.tables:
                table.write(households.posterior)
            found.append(self._households(households, block.ids))
            for table in block.tables:
                table.read(households.posterior)
        return found

    def _shared(self) -> None:
        stage, shared, old = self._trainer.stage, self._trainer.shared, self._old
        priors, before = (one.unpack(one.prior_variance) for one in (stage.shared, old.shared))
        for name, latent in stage.formula.shared.items():
            if (name, latent.axis) in self._columns:
                rows = _Match.of(_row_keys(stage.formula, latent.axis), _row_keys(old.formula, latent.axis))
                self._copy(stage.shared, old.shared, name, latent.axis, rows)
                if stage.formula.learns_prior(latent):
                    columns, factor = self._columns[name, latent.axis]
                    priors[name].numpy()[:, columns.new] = before[name].numpy()[0, columns.old] * factor**2
        for table in shared.tables:
            table.read(stage.shared)
        for name in stage.household_priors.keys() & old.household_priors.keys():
            columns, factor = self._columns[name, stage.formula.own[name].axis]
            shared.household_prior(name)[columns.new] = old.household_priors[name].numpy()[columns.old] * factor**2

    def _copy(self, new: Gaussians, old: Gaussians, name: str, axis: Axis, rows: _Match) -> None:
        """A new row is as uncertain as the mean old one, since a few passes would not widen it from a fresh start."""
        (columns, factor), log_stds = self._columns[name, axis], old.log_stds[name].numpy()
        ours, theirs = np.ix_(rows.new, columns.new), np.ix_(rows.old, columns.old)
        if len(log_stds) and axis is not Axis.PAIR:
            new.log_stds[name].numpy()[:, columns.new] = log_stds.mean(0)[columns.old] + np.log(factor)
        new.means[name].numpy()[ours] = old.means[name].numpy()[theirs] * factor
        new.log_stds[name].numpy()[ours] = log_stds[theirs] + np.log(factor)

    def _households(self, households: Households, ids: np.ndarray) -> Novelty:
        stage, history = self._trainer.stage, households.history
        known, seen = np.flatnonzero(self._earlier.knows(ids)), np.zeros(len(history.bought))
        if len(known):
            old = read_households(self._old, self._earlier.households.take(ids[known]))
            rows = {Axis.HOUSEHOLD: _Match(known, np.arange(len(known)))}
            rows[Axis.PAIR] = pairs = self._pairs(history, old.history, known)
            seen[pairs.new] = np.minimum(old.history.count[pairs.old], history.count[pairs.new])
            for name, latent in stage.formula.own.items():
                if (name, latent.axis) in self._columns:
                    self._copy(households.posterior, old.posterior, name, latent.axis, rows[latent.axis])
        owner = history.bought // stage.options
        unseen, total = (np.bincount(owner, one, len(ids)) for one in (history.count - seen, history.count))
        return Novelty(unseen / total.clip(min=1), 1 - seen / history.count)

    def _pairs(self, history: History, old: History, known: np.ndarray) -> _Match:
        """`known` has the block's row of each household in `old`."""
        number = np.full(self._old.options, -1)
        number[self._options.old] = self._options.new
        household, option = np.divmod(old.bought, self._old.options)
        kept = np.flatnonzero(number[option] >= 0)
        cells = known[household[kept]] * self._trainer.stage.options + number[option[kept]]
        found = _Match.of(pd.Index(history.bought), pd.Index(cells))
        return _Match(found.new, kept[found.old])
