"""The `prepare` step."""

import logging
import os
from collections.abc import Callable
from typing import Any, TypeVar

from pyspark.sql import DataFrame

from nf_spark.distributed.sessions import release_memory, session_conf, spark_session
from nf_spark.errors import NFSparkError
from nf_spark.ingest.files import READER_CONF
from nf_spark.ingest.hadoop import shared_scratch
from nf_spark.ingest.logs import Logs, read_logs
from nf_spark.ingest.reader import Frames, Reader
from nf_spark.ingest.rejects import TooManyRejectsError, remove_list
from nf_spark.ingest.tables import read_tables
from nf_spark.panel.calendar import STORED_SPLITS
from nf_spark.panel.findings import COLUMNS, FINDINGS, Finding, collecting, findings_table, record, worst_first
from nf_spark.panel.read import Panel
from nf_spark.preparation.causes import causes
from nf_spark.preparation.from_logs import Keep, panel_from_logs
from nf_spark.preparation.from_tables import panel_from_tables
from nf_spark.preparation.funnel import NothingLeftError, nothing_left
from nf_spark.preparation.mend import mend_logs
from nf_spark.preparation.sizing import READING_CONF, conf_for
from nf_spark.preparation.write import PanelTables, write_panel
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.settings.schema import Settings
from nf_spark.storage import MANIFEST, PathLike, locate, place_of, read_manifest, staged_folder, write_manifest
from nf_spark.tables.csv_files import write_csv

log = logging.getLogger(__name__)

Inputs = TypeVar("Inputs")


@claims_out
def prepare(settings: SettingsLike, out: PathLike, *, frames: Frames | None = None) -> Panel:
    """Turn raw transaction logs into a panel in the folder `out`.

    `frames` may supply any input as a Spark or pandas DataFrame, under the name of its section in the settings.
    """
    return prepare_logs(load_settings(settings), out, frames or {})


def prepare_logs(settings: Settings, out: PathLike, frames: Frames, lists_beside: PathLike | None = None) -> Panel:
    """If unreadable lines or findings stop the job, they are listed beside `out` or `lists_beside`."""

    def read(reader: Reader) -> Logs:
        log.info("Reading the logs")
        return read_logs(reader, settings)

    def build(logs: Logs, keep: Keep) -> PanelTables:
        log.info("Checking the receipts")
        mended = mend_logs(logs, settings.panel.receipts, keep)
        try:
            return panel_from_logs(mended, settings.panel, keep)
        except NothingLeftError as error:
            raise NFSparkError(nothing_left(error.funnel, causes(error.funnel, mended, settings.panel))) from None

    return _prepare(read, build, out, settings, frames, lists_beside)


@claims_out
def prepare_tables(tables: PathLike | Frames, out: PathLike, settings: SettingsLike = None) -> Panel:
    """Make a panel of ready-made tables, unfiltered: a folder of files, or DataFrames by table name."""
    resolved = load_settings(settings)
    folder = locate(tables) if isinstance(tables, str | os.PathLike) else None
    exported = read_manifest(folder, "tables") if folder and (folder / MANIFEST).exists() else {}

    def read(reader: Reader) -> dict[str, DataFrame]:
        log.info("Reading and checking the tables")
        return read_tables(reader, folder, resolved.files)

    frames = {} if isinstance(tables, str | os.PathLike) else tables
    return _prepare(read, lambda found, _: panel_from_tables(found, resolved.panel, exported), out, resolved, frames)


def _prepare(
    read: Callable[[Reader], Inputs],
    build: Callable[[Inputs, Keep], PanelTables],
    out: PathLike,
    settings: Settings,
    frames: Frames,
    lists_beside: PathLike | None = None,
) -> Panel:
    def unless_set(conf: dict[str, str]) -> dict[str, str]:
        return {key: value for key, value in conf.items() if key not in settings.spark.conf}

    target = place_of(lists_beside or out)
    listed, found_in = (target.parent / f"{target.name}.{name}" for name in ("rejects.csv", FINDINGS))
    with (
        collecting() as findings,
        staged_folder(out, "panel") as folder,
        spark_session(settings.spark, needed_by="prepare") as spark,
        session_conf(spark, READER_CONF | unless_set(READING_CONF)),
    ):
        with shared_scratch(spark, settings.spark, folder) as scratch:
            reader = Reader(spark, scratch, frames, settings.panel.time_zone)
            try:
                inputs = read(reader)
            except TooManyRejectsError as error:
                write_csv(reader.rejects.table, listed)
                raise NFSparkError(f"{error}\nThe rows are listed with their reasons in {listed}") from None
            if reader.rejects.counts:
                write_csv(reader.rejects.table, folder / "rejects.csv")
            with session_conf(spark, unless_set(conf_for(spark, reader.most_rows))):
                tables = build(inputs, reader.keep)
                findings += tables.findings
                log.info("Writing the panel")
                manifest = write_panel(tables, folder, scratch, settings.panel)
        release_memory(spark)
        if isinstance(inputs, Logs) and tables.split_by_time and settings.panel.split.test:
            _check_test_weeks(manifest["shards"])
        if fatal := [one for one in findings if one.reaches(settings.panel.receipts.fail_on)]:
            write_csv(findings_table(findings), found_in)
            if reader.rejects.counts:
                write_csv(reader.rejects.table, listed)
            raise NFSparkError(
                f"The data has findings that panel.receipts.fail_on makes fatal, so no panel is written. All findings "
                f"are in {found_in}" + "".join(f"\n  {one.severity}: {one}" for one in worst_first(fatal))
            )
        write_csv(findings_table(findings), folder / FINDINGS)
        write_manifest(folder, "panel", **manifest)
    remove_list(listed)
    remove_list(found_in, COLUMNS)
    panel = Panel(out)
    log.info("Panel: %s", ", ".join(f"{count:,} {name}" for name, count in panel.sizes.items()))
    return panel


def _check_test_weeks(shards: list[dict[str, Any]]) -> None:
    trips = {split: sum(shard.get(f"{split}_trips", 0) for shard in shards) for split in STORED_SPLITS}
    if (late := trips["test"] + trips["unscored"]) < 0.01 * sum(trips.values()):
        message = f"The test weeks have only {late:,} trips. Check the log for stray dates after its real end."
        example = f"{trips['train']:,} training trips come before them"
        record(Finding("thin_test_weeks", "warning", message, late, "trips", example, "panel.split.test_weeks"))
