"""The `run` step: all the others, in order."""

from nf_spark.distributed.launch import choose_backend
from nf_spark.errors import NFSparkError
from nf_spark.evaluation.evaluate import evaluate
from nf_spark.evaluation.tables import Tables
from nf_spark.fitting import train
from nf_spark.panel.prepare import prepare
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.spark import spark_session
from nf_spark.storage import PathLike, staged_folder, write_manifest


def run(settings: SettingsLike, out: PathLike) -> Tables:
    """Prepare, train and evaluate into `out`/panel, `out`/model and `out`/evaluation, and return the scores.

    The three appear together, so a failure never pairs a new panel with an old model.
    """
    resolved = load_settings(settings)
    # Mistakes that would otherwise show only after the panel is made.
    choose_backend(resolved.train)
    if resolved.panel.split.test == 0:
        raise NFSparkError("run scores the model on test trips, so panel.split.test must be above 0.")
    with staged_folder(out, "run") as folder, spark_session(resolved.spark, resolved.train.workers):
        panel = prepare(resolved, folder / "panel")
        tables = evaluate(train(panel, folder / "model", resolved), panel, folder / "evaluation", resolved)
        write_manifest(folder, "run")
    return tables
