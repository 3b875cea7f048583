"""The `placebo` step: whether demand responds to price changes that did not happen then."""

import pandas as pd

from nf_spark.baselines.logit.placebo import placebo_regressions
from nf_spark.panel.read import Panel
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.storage import PathLike, staged_folder, write_manifest
from nf_spark.tables.csv_files import write_csv
from nf_spark.tracking.runs import tracked


@claims_out
def placebo(panel: PathLike, out: PathLike, settings: SettingsLike = None) -> pd.DataFrame:
    """Run the four tests for each category on the training trips, write `out`/placebo.csv, and return it."""
    resolved, opened = load_settings(settings), Panel(panel)
    with staged_folder(out, "placebo") as folder, tracked(resolved.tracking, "placebo", data=opened.dataset) as run:
        table = placebo_regressions(opened, resolved)
        table.insert(4, "failed", table.p_value < resolved.placebo.level)
        write_csv(table, folder / "placebo.csv")
        facts = {"placebo": dict(resolved.placebo), "panel": {"fingerprint": opened.fingerprint}}
        write_manifest(folder, "placebo", **facts)
        run.log_settings(facts)
        counts = {"tested": table.p_value.notna(), "failed": table.failed}
        run.log_metrics({f"placebo/categories_{name}": table.category[rows].nunique() for name, rows in counts.items()})
        run.log_tables(folder, "placebo")
    return table
