"""Whether a model was trained on trips that a panel holds out for the test."""

import numpy as np

from nf_spark.estimators.estimator import Estimator
from nf_spark.panel.read import Panel


def leak_of(model: Estimator, panel: Panel, split: str = "test") -> str | None:
    """The warning, worded to follow the model's name, if its manifest shows that it was."""
    if split != "test" or not panel.total("test_trips"):
        return None
    advice = "so these scores flatter it. Score it on later weeks, or update it with update.test_weeks=false."
    if panel.split_by_time and (last := model.manifest.get("last_trained_day")):
        first = np.datetime64(int(panel.days.day[panel.days.test > 0].min()), "D")
        if np.datetime64(last) >= first:
            return f"was trained on purchases up to {last}, and the test trips begin on {first}, {advice}"
    own_panel = model.manifest["panel"]["fingerprint"] == panel.fingerprint
    return (
        f"was trained on the test trips too, {advice}" if own_panel and model.manifest.get("trained_on_test") else None
    )
