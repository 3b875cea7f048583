"""The `check-gpu` step: the same short fit in the CPU engine and in the PyTorch engine, with its scores and times."""

import time

import pandas as pd

from nf_spark.errors import NFSparkError
from nf_spark.panel.read import Panel
from nf_spark.settings.schema import Settings, TrackingSettings
from nf_spark.steps.train import train
from nf_spark.stopping import temporary_folder
from nf_spark.storage import PathLike
from nf_spark.training.curves import engine_in, read_records

# In validation log-likelihood per purchase. The engines take the same steps, up to rounding and the cut of batches.
TOLERANCE = 0.01


def compare_engines(panel: PathLike, settings: Settings, device: str, passes: int) -> pd.DataFrame:
    """A row for the CPU engine, and one for the PyTorch engine on `device`. Nothing is stored or tracked."""
    if settings.model.estimator != "nested-factorization":
        raise NFSparkError(f"Only the presets default and paper use a GPU, not {settings.model.preset}.")
    if not Panel(panel).total("validation_purchases"):
        raise NFSparkError("The engines are compared on validation purchases, and this panel has none.")
    # The device comes first, so that a missing one costs no wait.
    rows = [_fit(panel, settings, passes, kernels="reference", device=device)]
    return pd.DataFrame([_fit(panel, settings, passes, kernels="fast", device="cpu"), *rows])


def _fit(panel: PathLike, settings: Settings, passes: int, **engine: str) -> dict[str, object]:
    with temporary_folder() as scratch:
        # The first fit compiles the kernels or starts the device, and is not timed.
        for count in (1, passes):
            own = settings.train.model_copy(update={**engine, "max_passes": count})
            started, changes = time.monotonic(), {"train": own, "tracking": TrackingSettings(enabled=False)}
            model = train(panel, scratch / "model", settings.model_copy(update=changes))
        scores = {record["stage"]: record["validation"] for record in read_records(model.path)}
        return {"engine": engine_in(model.path), **scores, "seconds": time.monotonic() - started}
