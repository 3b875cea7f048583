"""The `prepare` step."""

import logging
import os
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from pyspark.sql import DataFrame

from nf_spark.distributed.sessions import release_memory, session_conf, spark_session
from nf_spark.errors import NFSparkError
from nf_spark.ingest.files import READER_CONF
from nf_spark.ingest.hadoop import shared_scratch
from nf_spark.ingest.logs import Logs, read_logs
from nf_spark.ingest.reader import Frames, Reader
from nf_spark.ingest.rejects import TooManyRejectsError, remove_list
from nf_spark.ingest.tables import read_tables
from nf_spark.panel.read import Panel
from nf_spark.preparation.from_logs import Keep, panel_from_logs
from nf_spark.preparation.from_tables import panel_from_tables
from nf_spark.preparation.sizing import READING_CONF, conf_for
from nf_spark.preparation.write import PanelTables, write_panel
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.schema import Settings
from nf_spark.storage import MANIFEST, PathLike, locate, place_of, read_manifest, staged_folder
from nf_spark.tables.csv_files import write_csv

log = logging.getLogger(__name__)

Inputs = TypeVar("Inputs")


def prepare(settings: SettingsLike, out: PathLike, *, frames: Frames | None = None) -> Panel:
    """Turn raw transaction logs into a panel in the folder `out`.

    `frames` may supply any input as a Spark or pandas DataFrame, under the name of its section in the settings.
    """
    return prepare_logs(load_settings(settings), out, frames or {})


def prepare_logs(settings: Settings, out: PathLike, frames: Frames, rejects_beside: PathLike | None = None) -> Panel:
    """If too many lines are unreadable there is no panel, and they are listed beside `out` or `rejects_beside`."""

    def read(reader: Reader) -> Logs:
        log.info("Reading the logs")
        return read_logs(reader, settings)

    build = partial(panel_from_logs, settings=settings.panel)
    panel = _prepare(read, lambda logs, keep: build(logs, keep=keep), out, settings, frames, rejects_beside)
    late = panel.total("test_trips") + panel.total("unscored_trips")
    if panel.split_by_time and settings.panel.split.test and late < 0.01 * panel.sizes["trips"]:
        log.warning("The test weeks have only %d trips. Check the log for stray dates after its real end.", late)
    return panel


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
    rejects_beside: PathLike | None = None,
) -> Panel:
    def unless_set(conf: dict[str, str]) -> dict[str, str]:
        return {key: value for key, value in conf.items() if key not in settings.spark.conf}

    target = place_of(rejects_beside or out)
    listed = target.parent / f"{target.name}.rejects.csv"
    with (
        staged_folder(out, "panel") as folder,
        spark_session(settings.spark) as spark,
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
                log.info("Writing the panel")
                write_panel(tables, folder, scratch, settings.panel)
        release_memory(spark)
    remove_list(listed)
    panel = Panel(out)
    log.info("Panel: %s", ", ".join(f"{count:,} {name}" for name, count in panel.sizes.items()))
    return panel
