"""The `update` step: a fitted model, continued on a newer panel."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from nf_spark.errors import NFSparkError
from nf_spark.estimators.automatic import last_training_day, promotion_scales
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.folder import StoredEstimator
from nf_spark.loading import load_model
from nf_spark.panel.all_weeks import AllWeeks
from nf_spark.panel.read import Panel
from nf_spark.settings.base import flattened
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.model import ModelSettings
from nf_spark.settings.outputs import claims_out
from nf_spark.settings.schema import Settings
from nf_spark.steps.train import fit_model
from nf_spark.steps.update_forecast import read_forecast
from nf_spark.steps.update_report import Lineage, last_trained_day, write_report
from nf_spark.storage import PathLike, details_of, place_of, write_manifest
from nf_spark.tracking.runs import Run
from nf_spark.training.continuation import Continuation

log = logging.getLogger(__name__)

# Adds a report to the staged model's folder, and returns what its manifest says of that.
_Reporter = Callable[[StoredEstimator, Panel, StoredEstimator, Run], dict[str, Any]]


@claims_out
def update(
    model: PathLike, panel: PathLike, out: PathLike, settings: SettingsLike = None, *, forecast: PathLike | None = None
) -> Estimator:
    """Continue the model's fit on a newer panel, and write the result to `out`. The old model stays as it is.

    The panel must have the earlier weeks too. Its test weeks are trained on, unless update.test_weeks is false. A
    baseline is fitted afresh, with its own settings.

    `out`/update has the report: how the old model, and the folder `forecast` if there is one, fared on the new weeks;
    which elasticities moved; and whether to fit afresh.
    """
    resolved, opened = load_settings(settings), Panel(panel)
    rows = None if forecast is None else read_forecast(forecast, opened)
    return _continued(model, opened, out, resolved, partial(write_report, forecast=rows))


def continue_fit(model: PathLike, panel: Panel, out: PathLike, settings: Settings) -> Estimator:
    """As `update`, without the report."""
    return _continued(model, panel, out, settings, None)


def _continued(model: PathLike, panel: Panel, out: PathLike, settings: Settings, report: _Reporter | None) -> Estimator:
    old, data = load_model(model), AllWeeks(panel) if settings.update.test_weeks else panel
    assert isinstance(old, StoredEstimator)
    _require_apart(old, out)
    _require_continuable(old, data)
    own = settings.model_copy(update={"model": _model_settings(old, data, settings.model)})
    log.info("Continuing the fit of %s", old.path.name)
    continuation = Continuation(old, settings.update.passes)
    if old.design.settings.estimator != "nested-factorization":
        log.info("The %s preset has no warm start, so it is fitted afresh", own.model.preset)

    def amend(new: Estimator, run: Run) -> None:
        assert isinstance(new, StoredEstimator)
        lineage = Lineage.of(old, new)._asdict()
        run.log_settings({"update": dict(settings.update) | lineage})
        findings = report(old, data, new, run) if report else {}
        write_manifest(new.path, "model", **details_of(new.manifest), update=lineage | findings)

    return fit_model(data, out, own, None, continuation, amend)


def _require_apart(old: Estimator, out: PathLike) -> None:
    ours, theirs = old.path.parts, place_of(out).parts
    if all(a == b for a, b in zip(ours, theirs, strict=False)):
        raise NFSparkError(f"update leaves the old model as it is, so --out must be a folder apart from {old.path}.")


def _require_continuable(old: StoredEstimator, panel: Panel) -> None:
    afresh = "Prepare it as the model's panel was, or fit afresh with `train`."
    if not panel.items.item_id.isin(old.items.item_id).any():
        raise NFSparkError(f"The model {old.path} has none of the items of the panel {panel.path}. {afresh}")
    if not old.knows(panel.household_table(list(panel.shards))["household_id"].to_numpy()).any():
        raise NFSparkError(f"The model {old.path} knows none of the households of the panel {panel.path}. {afresh}")
    if old.has_history and not panel.split_by_time:
        raise NFSparkError(f"The model has purchase history, and the panel is not split by time. {afresh}")
    if old.has_cut_term and not panel.has_regular_prices:
        raise NFSparkError(f"The model tells temporary cuts from regular prices, and the panel has none. {afresh}")
    before, now = last_trained_day(old), last_training_day(panel)
    if now < before and "last_trained_day" in old.manifest:
        hint = "Give a newer panel" + ("." if isinstance(panel, AllWeeks) else ", or leave update.test_weeks on.")
        raise NFSparkError(
            f"The model was trained up to {np.datetime64(before, 'D')}, and this update would end on "
            f"{np.datetime64(now, 'D')}. {hint}"
        )
    if old.manifest.get("trained_on_test") and not (panel.split_by_time or isinstance(panel, AllWeeks)):
        raise NFSparkError("The model was trained on test trips, so update.test_weeks=false cannot keep them out.")


def _model_settings(old: StoredEstimator, panel: Panel, given: ModelSettings) -> ModelSettings:
    """The old model's, with the promotion features that the panel has gained and without those that it has lost."""
    stored, kept = old.design.settings.in_use(), dict(flattened(old.design.settings.in_use()))
    asked = flattened(given.departures())
    if ignored := [key for key, value in asked if _overrules(key, value, kept)]:
        log.warning("update keeps the model's own settings, so it ignores model.%s.", " and model.".join(ignored))
    present, preset = list(promotion_scales(panel)), ModelSettings.model_validate({"preset": stored["preset"]})
    for name in stored.keys() & {"item", "category"}:
        read, choice = stored[name]["promotions"], getattr(preset, name).promotions
        if given.preset == preset.preset:
            choice = getattr(given, name).promotions
        # A stage that left some features out goes on with its own choice.
        takes_new = set(read) == set(old.design.promotion_scales) and bool(read or choice == "all")
        stored[name]["promotions"] = [one for one in present if takes_new or one in read]
    return ModelSettings.model_validate(stored)


def _overrules(key: str, value: str, kept: dict[str, str]) -> bool:
    """A default, or a choice that the panel resolves, asks for nothing."""
    return key in kept and kept[key] != value and value not in ("default", "auto", "all") and "promotions" not in key
